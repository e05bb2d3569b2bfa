"""Small files in the layouts of the field's archives and programs, each with its right reading.

A sample is its text, its graph as `spelled` writes it, and the keys that the errors' advice must lead to.
"""


def graphml(keys, body, default="undirected"):
    declared = "".join(
        f'<key id="{name}" for="{owner}" attr.name="{name}" attr.type="{kind}"/>\n' for name, owner, kind in keys
    )
    return (
        f'<?xml version="1.0"?>\n<graphml xmlns="http://graphml.graphdrawing.org/xmlns">\n{declared}'
        f'<graph edgedefault="{default}">\n{body}</graph>\n</graphml>\n'
    )


def weighed_graphml(*names):
    data = "".join(f'<data key="{name}">{2.5 + at}</data>' for at, name in enumerate(names))
    body = f'<node id="a"/><node id="b"/><edge source="a" target="b">{data}</edge>\n'
    return graphml([(name, "edge", "double") for name in names], body)


MIXED_GRAPHML = graphml(
    [("weight", "edge", "int")],
    '<edge source="a" target="b"><data key="weight">3</data></edge><edge source="b" target="c" directed="true"/>',
)
SECOND_AND_THIRD, UNWEIGHTED = {"columns": [2, 3]}, {"weight": False}
CONTACTS = "15-31 15-48 31-52 48-52"

TABLES = {
    "contacts": ("140 15 31\n160 48 15\n160 31 52\n500 15 31\n520 52 48\n", CONTACTS, SECOND_AND_THIRD),
    "contacts from time 20": ("20\t31\t15\n40\t48\t15\n40\t31\t52\n60\t52\t48\n", CONTACTS, SECOND_AND_THIRD),
    "contacts with classes": (
        "31220 15 31 MP MP\n31220 48 15 PC MP\n31240 31 52 MP PC\n31300 52 48 PC PC\n",
        CONTACTS,
        SECOND_AND_THIRD,
    ),
    "contacts at Unix times": (
        "1385982020,15,31\n1385982040,48,15\n1385982043,31,52\n1385982999,52,48\n",
        CONTACTS,
        SECOND_AND_THIRD,
    ),
    "contacts at dates": (
        "2013-12-02 10:00 15 31\n2013-12-02 10:20 48 15\n2013-12-03 09:00 31 52\n2013-12-04 09:00 52 48\n",
        CONTACTS,
        {"columns": [3, 4]},
    ),
    "contacts by name": ("20 al bo\n40 bo cy\n60 al cy\n", "al-bo al-cy bo-cy", SECOND_AND_THIRD),
    "contacts with durations": ("9020 1 2 40\n9040 2 3 20\n9100 3 1 60\n", "1-2:40 2-3:20 1-3:60", SECOND_AND_THIRD),
    "contacts under t i j": ("t i j\n1 15 31\n2 48 15\n3 31 52\n4 52 48\n", CONTACTS, {}),
    "contacts under a comment": ("# t, i, j\n1385982020 15 31\n1385982021 48 15\n", "15-31 15-48", {}),
    "contacts under other names": ("timestamp;a;b\n1;15;31\n2;48;15\n3;31;52\n4;52;48\n", CONTACTS, {}),
    "index without a header": ("0,15,31\n1,48,15\n2,31,52\n3,52,48\n", CONTACTS, SECOND_AND_THIRD),
    "weight first": ("weight,a,b\n0.5,1,2\n2,2,3\n", "1-2:0.5 2-3:2", {}),
    "relation in the middle": ("al pp bo\nbo pd cy\ncy pp al\n", "al-bo al-cy bo-cy", {"columns": [1, 3]}),
    "Unix times": ("7 8 1082040961\n9 4 1082155839\n4 8 1082414391\n", "7-8 4-9 4-8", UNWEIGHTED),
    "Unix milliseconds": ("al,bo,1582040961000\nbo,cy,1482155839123\n", "al-bo bo-cy", UNWEIGHTED),
    "seconds of the day": ("1 2 31220\n2 3 31240\n1 3 31300\n", "1-2 2-3 1-3", UNWEIGHTED),
    "rising times of repeats": ("1 2 0\n2 3 2797\n1 2 3304\n1 3 4523\n", "1-2 2-3 1-3", UNWEIGHTED),
    "years": ("1 2 1999\n2 3 1987\n1 3 2004\n", "1-2 2-3 1-3", UNWEIGHTED),
    "days": ("1 2 20190131\n2 3 20180704\n", "1-2 2-3", UNWEIGHTED),
    "named times": ("src,dst,time\n1,2,1582040961\n2,3,1582040999\n", "1-2 2-3", {}),
    "large weights": ("1 2 1500000000\n2 3 70000\n1 3 9000000\n", "1-2:1.5e+09 2-3:70000 1-3:9e+06", {}),
    "weights like ids": ("1 2 3\n2 3 1\n3 1 2\n", "1-2:3 2-3 1-3:2", {}),
    "a triangle from 0": ("0 1\n0 2\n1 2\n", "0-1 0-2 1-2", {}),
    "a triangle of names": ("a,c\na,b\nc,b\n", "a-b a-c b-c", {}),
    "signs": ("4 0 1\n5 1 -1\n6 1 -1\n7 2 1\n", "0-4 1-5:-1 1-6:-1 2-7", {}),
    "a weighted star": ("0 1 2\n0 2 3\n0 3 1\n", "0-1:2 0-2:3 0-3", {}),
    "travel times": ("from,to,time\n1,2,30\n2,3,12\n1,3,25\n", "1-2 2-3 1-3", UNWEIGHTED),
    "numbered actions": ("action,who,what\n0,70,3\n1,85,4\n2,70,5\n", "3-70 4-85 5-70", SECOND_AND_THIRD | UNWEIGHTED),
    "ratings": ("userId,movieId\n1,1\n1,2\n2,1\n", "L1-R1 L1-R2 L2-R1", {"bipartite": True}),
    "ratings with ids apart": ("userId,movieId\n1,10\n2,10\n", "1-10 2-10", {}),
    "called bipartite": ("# A bipartite network\n1 2\n2 2\n", "L1-R2 L2-R2", {"bipartite": True}),
    "a dense matrix": ("0.1 0.5 0.2\n0.5 0.3 0.7\n0.2 0.7 0.9\n", "0-1:0.5 0-2:0.2 1-2:0.7", {"format": "adjacency"}),
    "incidence of numbered people": (
        "who,x,y\n7,1,0\n8,0,1\n9,1,1\n5,0,1\n",
        "7-x 8-y 9-x 9-y 5-y",
        {"format": "incidence"},
    ),
    "distances": ("0 1 2 3\n1 0 4 0\n2 4 0 0\n3 0 0 0\n", "0-1 0-2:2 0-3:3 1-2:4", {"format": "adjacency"}),
    "contacts with i below j": ("28820 1 5\n28840 2 6\n28860 1 6\n", "1-5 2-6 1-6", SECOND_AND_THIRD),
    "contacts at one time": ("31220 15 60\n31220 16 61\n31220 17 58\n", "15-60 16-61 17-58", SECOND_AND_THIRD),
    "times from 0": ("1 2 0\n3 4 2797\n3 5 3304\n6 7 4523\n6 8 7926\n", "1-2 3-4 3-5 6-7 6-8", UNWEIGHTED),
    "konect without weights": ("% asym positive\n1 2 1300000000\n2 3 1300000001\n", "1>2 2>3", {}),
    "emoji": ("a\tb\n#🙂\tb\nb\tc\n", "a-b #🙂-b b-c", {"comments": False}),
    "adjacency of u, v and w": (",u,v,w\nu,0,1,0\nv,1,0,1\nw,0,1,0\n", "u-v v-w", {}),
    "adjacency numbered by r": ('"1" "2" "3"\n"1" 0 1 1\n"2" 1 0 0\n"3" 1 0 0\n', "1-2 1-3", {}),
    "adjacency numbered by pandas": ("0,1,2\n0,1,0\n1,0,1\n0,1,0\n", "0-1 1-2", {"format": "adjacency"}),
    "counts first": ("4 3\n1 2\n2 3\n2 4\n", "1-2 2-3 2-4", {"header": True}),
    "snap directed": (
        "# Directed graph (each unordered pair of nodes is saved once): votes.txt \n# Who votes for whom\n"
        "# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n30\t14\n30\t33\n",
        "30>14 30>33",
        {},
    ),
    "snap undirected": ("# Undirected graph: ../directed.txt\n# FromNodeId\tToNodeId\n1\t2\n", "1-2", {}),
    "snap both ways": ("# Directed graph: authors.txt\n1\t2\n2\t1\n", "1-2", {}),
    "snap signed": ("# Directed graph: trust\n# FromNodeId\tToNodeId\tSign\n0\t1\t-1\n2\t1\t1\n", "0>1:-1 2>1", {}),
    "a setting": ("# directed: False\n1 2\n", "1-2", {}),
    "a mention": ("# calls, directed from the caller\n1 2\n", "1>2", {"directed": True}),
    "konect asym": ("% asym posweighted\n% 2 3 3\n1 2 4 \n2 3 1 \n", "1>2:4 2>3", {}),
    "konect times": ("% sym positive\n1\t2\t1\t1246255220\n1 2 1 1246255240\n2 3 1 1246255260\n", "1-2 2-3", {}),
    "konect bip": (
        "% bip weighted\n% 3 2 2\n1 1 5 881250949\n1 2 3 881250950\n2 1 1 88\n",
        "L1-R1:5 L1-R2:3 L2-R1",
        {},
    ),
    "konect dynamic": ("% sym dynamic\n1 2 +1 1100000000\n1 2 -1 1100000500\n", "1-2", UNWEIGHTED),
    "gephi directed": (
        "Source;Target;Type;Id;Label;Weight\na;b;Directed;0;;1,5\nb;c;Directed;1;;1\n",
        "a>b:1.5 b>c",
        {},
    ),
    "gephi mixed": ("Source,Target,Type,Id\n1,2,Directed,0\n2,3,Undirected,1\n", "1>2 2>3 3>2", {}),
    "gephi tabs": (
        "Source\tTarget\tType\tLabel\tWeight\n1\t2\tDirected\t\t2\n2\t3\tDirected\t\t3\n",
        "1>2:2 2>3:3",
        {},
    ),
    "another type": ("source,target,type\n1,2,friend\n2,3,kin\n", "1-2 2-3", {}),
    "r csv": ('"","V1","V2"\n"1","yew","box"\n"2","bay","fig"\n', "box-yew bay-fig", {}),
    "r csv2": ('"";"from";"to";"weight"\n"1";5;6;0,5\n"2";6;7;2\n', "5-6:0.5 6-7:2", {}),
    "r table": ('"from" "to"\n"1" 5 6\n"2" 6 7\n', "5-6 6-7", {}),
    "r table with tabs": ('"V1"\t"V2"\t"weight"\n"4"\t"a b"\t"c"\t2\n"2"\t"c"\t"d"\t3\n', "a b-c:2,c-d:3", {}),
    "r table unquoted": ("from to\n1 5 6\n2 6 7\n3 5 8\n", "5-6 6-7 5-8", SECOND_AND_THIRD),
    "r table of names": ("from to\n1 al bo\n2 bo cy\n", "al-bo bo-cy", {}),
    "an unnamed weight": ("from to\n1 2 0.5\n2 3 1.5\n", "1-2:0.5 2-3:1.5", {}),
    "pandas without names": (",0,1\n0,5,6\n1,6,7\n2,7,8\n", "5-6 6-7 7-8", {}),
    "pandas of names": (",0,1\n0,al,bo\n1,cy,di\n2,al,di\n", "al-bo cy-di al-di", {}),
    "networkx attributes": ("1 2 {'kind': 'a b', 'weight': 2.0}\n2 3 {}\n3 4 {'weight': 3}\n", "1-2:2 2-3 3-4:3", {}),
    "networkx without weights": ("1 2 {'kind': 'a b'}\n2 3 {}\n", "1-2 2-3", {}),
    "hashtags": ("# tags\nfrom,to\nal,#up\n#up,#on\nbo,#on\n", "#up-al #on-#up #on-bo", {"comments": False}),
    "only hashtags": ("#up #on\n#on #off\n", "#on-#up #off-#on", {"comments": False}),
    "a comment of two words": ("#my friends\nal bo\nbo cy\n", "al-bo bo-cy", {}),
    "an edge commented out": ("1 2\n#2 3\n3 4\n", "1-2 3-4", {}),
    "adjacency": (",b,a,c\na,2,0,0\nb,0,2,1\nc,1,0,0\n", "a-b:2 b-c", {}),
    "adjacency by r": ('"a" "b" "c"\n"a" 0 1 0\n"b" 1 0 0\n"c" 0 0 0\n', "a-b c", {}),
    "adjacency with a corner": ("id;7;8;9;10\n7;0;1;0;0\n8;1;0;0;0\n9;0;0;0;1\n10;0;0;1;0\n", "7-8 9-10", {}),
    "adjacency of numbers": (",5,6,7\n5,0,1,1\n6,1,0,0\n7,1,0,0\n", "5-6 5-7", {}),
    "adjacency with blanks": ("\ta\tb\tc\na\t\t1\t\nb\t1\t\t3\nc\t\t3\t\n", "a-b b-c:3", {}),
    "adjacency of truths": (",a,b\na,False,True\nb,True,False\n", "a-b", {}),
    "adjacency one way": (",a,b,c\na,0,1,0\nb,0,0,1\nc,0,0,0\n", "a>b b>c", {"directed": True}),
    "adjacency with r's names": (
        '"","V1","V2","V3"\n"1",0,1,1\n"2",1,0,0\n"3",1,0,0\n',
        "1-2 1-3",
        {"format": "adjacency"},
    ),
    "adjacency without an index": ("a,b,c\n0,1,0\n1,0,2\n0,2,0\n", "a-b b-c:2", {"format": "adjacency"}),
    "adjacency without labels": ("0 1 1\n1 0 0\n1 0 0\n", "0-1 0-2", {"format": "adjacency"}),
    "adjacency by savetxt": (
        "0.0 2.5 0.0 0.0\n2.5 0.0 0.0 0.0\n0.0 0.0 0.0 1.0\n0.0 0.0 1.0 0.0\n",
        "0-1:2.5 2-3",
        {"format": "adjacency"},
    ),
    "incidence": (",x,y\nal,1,0\nbo,1,1\ncy,0,0\n", "al-x bo-x bo-y cy", {"format": "incidence"}),
    "incidence of counts": ('"x" "y"\n"al" 3 1\n"bo" 2 5\n', "al-x:3 al-y bo-x:2 bo-y:5", {"format": "incidence"}),
    "incidence with a corner": ("who,x,y,z\nal,1,0,0\nbo,0,2,1\n", "al-x bo-y:2 bo-z", {"format": "incidence"}),
    "incidence of numbers": (",0,1\n0,1,0\n1,1,1\n2,0,1\n", "L0-R0 L1-R0 L1-R1 L2-R1", {"format": "incidence"}),
    "incidence by numbered events": (
        ",11,12\nal,1,0\nbo,1,1\ncy,0,1\n",
        "11-al 11-bo 12-bo 12-cy",
        {"format": "incidence"},
    ),
    "pandas without an index": ("0,1\n5,6\n6,7\n7,5\n", "5-6 6-7 5-7", {"header": True}),
    "pandas with weights": ("0,1,2\n5,6,0.5\n6,7,3\n", "5-6:0.5 6-7:3", {"header": True}),
    "pandas with weights and names": ("0\t1\t2\nal\tbo\t4\nbo\tcy\t3\n", "al-bo:4 bo-cy:3", {"header": True}),
    "pandas from 0": ("0,1,2\n1,0,4\n1,3,5\n", "0-1:4 1-3:5", {"header": True}),
    "pandas with an index and weights": (",0,1,2\n0,5,6,4\n1,6,7,3\n2,7,8,1\n3,5,8,1\n", "5-6:4 6-7:3 7-8 5-8", {}),
    "pairs from 0": ("0,1\n2,3\n4,5\n", "0-1 2-3 4-5", {}),
    "gset": ("5 3 \n1 2 1\n2 4 -1\n1 4 1\n", "1-2 2-4:-1 1-4 3 5", {}),
    "gset from 0": ("# cut\n4 2\n0 1 2.5\n1 3 1\n", "0-1:2.5 1-3 2", {}),
    "counts of ids with gaps": ("3 2\n10 20 4\n20 30 1\n", "10-20:4 20-30", {}),
    "counts with a lone node": ("5 3\n1 2\n2 3\n2 5\n", "1-2 2-3 2-5 4", {"header": True}),
    "a node called graph": ("graph b {}\nb c {}\n", "b-graph b-c", {}),
    "citations": ("paper,cited\n1,2\n2,3\n", "1-2 2-3", {}),
    "said to be made undirected": ("# Directed graph, made undirected\n1 2\n", "1>2", {"directed": True}),
    "symmetrised and listed both ways": ("# Directed graph, symmetrised\n1 2\n2 1\n", "1-2", {}),
    "a mention, listed both ways": ("# from directed calls\n1 2\n2 1\n", "1-2", {}),
    "adjacency list": ("# by hand\n0 1 2 3\n1 2\n2\n3\n4\n", "0-1 0-2 0-3 1-2 4", {"format": "adjlist"}),
}

FORMATS = {
    "metis": ("% a path and a lone node\n4 2\n2\n1 3\n2\n\n", "1-2 2-3 4", {}),
    "metis ring": ("4 4\n2 4\n1 3\n2 4\n1 3\n", "1-2 2-3 3-4 1-4", {"format": "metis"}),
    "metis with weights": ("3 2 001\n2 7\n% the hub\n1 7 3 4\n2 4\n", "1-2:7 2-3:4", {}),
    "metis with both weights": ("3 2 11 2\n1 1 2 7\n5 1 1 7 3 4\n1 9 2 4\n", "1-2:7 2-3:4", {}),
    "metis with sizes": (" 3 1 100\n 4 3\n 4\n 4 1\n", "1-3 2", {}),
    "dimacs edges": ("c FILE: tiny.col\nc\np edge 4 2\ne 1 2\nc between\ne 3 2\n", "1-2 2-3 4", {}),
    "dimacs listed twice": ("p col 2 2\ne 1 2\ne 2 1\n", "1-2", {}),
    "dimacs roads": ("c 9th\np sp 3 3\nc arcs\na 1 2 803\na 2 1 803\na 2 3 15\n", "1>2:803 2>1:803 2>3:15", {}),
    "dimacs flow": ("p max 3 2\nn 1 s\nn 3 t\na 1 2 5\na 2 3 6\n", "1>2:5 2>3:6", {}),
    "pace": ("p tw 3 2\n1 2\n2 3\n", "1-2 2-3", {}),
    "pajek edges": (
        '*Vertices 3\n 1 "a b" 0.1 0.2 0.5\n 2 "c" 0 0 0\n 3 d\n*Arcs\n*Edges\n 1 2 2 c Blue\n',
        "a b-c:2,d",
        {},
    ),
    "pajek arcs": ("% made up\n*Network two\n*vertices 3\n*arcs\n1 2\n3 2 0.5\n", "1>2 3>2:0.5", {}),
    "pajek mixed": ('*Vertices 3\n*Arcs :1 "likes"\n1 2 c Red\n*Edges\n2 3 4\n', "1>2 2>3:4 3>2:4", {}),
    "pajek with a title": ("Friends\n* Vertices 3\n* Edges\n1 2\n", "1-2 3", {}),
    "pajek lists": ("*Vertices 4\n*Edgeslist\n1 2 3\n2 3\n", "1-2 1-3 2-3 4", {}),
    "pajek lists of arcs": ("*Vertices 3\n*Arcslist\n1 2 3\n", "1>2 1>3", {}),
    "pajek matrix": ('*Vertices 3\n1 "x"\n2 "y"\n3 "z"\n*Matrix\n0 2 0\n0 0 1\n0 0 0\n', "x>y:2 y>z", {}),
    "pajek of two modes": ("*Vertices 3 1\n*Matrix\n1 3\n", "1-2 1-3:3", {}),
    "pajek project": ("*Network n\n*Vertices 2\n*Edges\n1 2\n\n*Partition p\n*Vertices 2\n1\n2\n", "1-2", {}),
    "pajek with twins": ('*Vertices 2\n1 "x"\n2 "x"\n*Edges\n1 2\n', "1-2", {}),
    "gml by igraph": (
        'Creator "igraph"\nVersion 1\ngraph\n[\n directed 1\n node\n [\n id 0\n name "b"\n ]\n node\n [\n id 1\n'
        ' name "a 1e5"\n size NaN\n ]\n edge\n [\n source 0\n target 1\n weight 1e-05\n ]\n]\n',
        "b>a 1e5:1e-05,",
        {},
    ),
    "gml with values": (
        "graph [ node [ id 1 ] node [ id 2 ] edge [ source 2 target 1 value 3 ] edge [ source 1 target 2 value 3 ] ]",
        "1-2:3",
        {},
    ),
    "graphml with Weight": (weighed_graphml("Weight"), "a-b:2.5", {}),
    "graphml with value": (weighed_graphml("value", "year"), "a-b:2.5", {}),
    "graphml with weight and value": (weighed_graphml("value", "weight"), "a-b:3.5", {}),
    "graphml with two": (weighed_graphml("strength", "value"), "a-b:2.5", {"weight": "strength"}),
    "gml by graph-tool": (
        'graph [\n about "one\n\n two"\n node [ id 0 _pos "1, 2" is-on 1 ]\n node [ id 1 size -nan ]\n'
        " edge [ source 0 target 1 _id 4 weight 2 ]\n]\n",
        "0-1:2",
        {},
    ),
    "graphml by graph-tool": (
        graphml(
            [("pos", "node", "vector_float"), ("on", "node", "boolean"), ("weight", "edge", "float")],
            '<node id="a"><data key="pos">1, 2</data><data key="on"> true </data><data key="hue">red</data></node>'
            '<node id="b"/><edge source="a" target="b"><data key="weight">0x1.4p+1</data></edge>',
        ),
        "a-b:2.5",
        {},
    ),
    "graphml with an arc": (MIXED_GRAPHML, "a>b:3 b>a:3 b>c", {}),
    "graphml with an edge": (
        graphml([], '<edge source="a" target="b"/><edge id="0" source="b" target="c" directed="false"/>', "directed"),
        "a>b b>c c>b",
        {},
    ),
    "network repository": ("%MatrixMarket matrix coordinate pattern symmetric \n3 3 2\n2 1\n3 1\n", "1-2 1-3", {}),
    "market of two modes": (
        "%%MatrixMarket matrix coordinate real general\n1 2 1\n1 2 4\n",
        "L1-R2:4 R1",
        {"bipartite": True},
    ),
}
SAMPLES = TABLES | FORMATS


def words(graph):
    return set(filter(None, graph.split("," if "," in graph else None)))
