"""`Reactions`, a model that is declared as species and processes.

`changes` and `expressions` read the user's text, `processes` checks it, `tables` lays the processes out for one
lattice or graph, and `rule` is the one rule that runs any such tables. `pairs` shows a rate function its two nodes,
and `doubts` finds the rates to warn of.
"""
