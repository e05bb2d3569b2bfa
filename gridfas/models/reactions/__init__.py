"""`Reactions`, a model that is declared as species and processes.

`model` has the class. `changes`, `expressions` and `parameters` read the user's text, `processes` checks it, and
`tables` lays the processes out for one lattice or graph. `rule` is the one rule that runs any such tables, and
`assembly` picks the parts of it that a model needs. `pairs` shows a rate function its two nodes, and `doubts` finds the
rates to warn of.
"""
