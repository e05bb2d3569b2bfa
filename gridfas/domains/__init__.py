"""What a run takes place on, a lattice or a graph: how each is cut into tiles, and what that costs.

Planning and forecasts get a `Domain` (protocol.py) from `make_domain` (kinds.py), and leave such questions to it.
"""
