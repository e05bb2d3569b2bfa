"""The time and memory of loading one random graph in several forms, beside pandas parsing the same file.

Run as `python workflows/benchmarks/files.py`.
"""

import argparse
import logging
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas

import gridfas
from gridfas.inputs.graphs.reading import load_network

# Each form's first line, the pattern of its edges, and its keys.
FORMS = {
    "`i j`": ("", "{0} {1}\n", {}),
    "`i,j,weight`": ("source,target,weight\n", "{0},{1},0.{0}\n", {"repeats": "sum"}),
    "`t i j class class`": ("", "{2} {0} {1} 1A 2B\n", {"columns": [2, 3]}),
    "Text ids": ("from,to\n", "n{0},n{1}\n", {}),
    "DIMACS": ("p edge {nodes} {edges}\n", "e {0} {1}\n", {}),
}


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def peak_bytes(work: Callable[[], object]) -> int:
    """The most that Python and NumPy held at once."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--edges", type=int, default=2_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    logging.getLogger("gridfas").setLevel(logging.ERROR)
    nodes = options.edges // 5
    pairs = np.random.default_rng(1).integers(1, nodes + 1, (options.edges, 2)).tolist()

    print(f"| {options.edges:,} edges | Load | Over pandas' parsing | Peak bytes an edge |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "graph.txt"
        for name, (first, pattern, keys) in FORMS.items():
            lines = (pattern.format(*pair, 20 * at) for at, pair in enumerate(pairs))
            path.write_text(first.format(nodes=nodes, edges=len(pairs)) + "".join(lines))
            load = partial(load_network, gridfas.Graph(file=path, **keys))
            parse = partial(pandas.read_csv, path, sep="," if "," in pattern else " ", skiprows=1, header=None)
            ours, theirs = np.median([(seconds(load), seconds(parse)) for _ in range(options.repeats)], axis=0)
            print(f"| {name} | {ours:.2f} s | {ours / theirs:.1f}× | {peak_bytes(load) / len(pairs):.0f} |", flush=True)


if __name__ == "__main__":
    main()
