"""Kernels advance one tile. Arrays go in and arrays come out; nothing here knows of a store or a cluster.

A `Kernel` is one way to advance nodes, and has a `KernelSpace`, which is a lattice or a graph. `choice.py` picks one.

Compiled code is made for one rule at a time, by *builders*: Python functions that take the rule's `Compiler` and return
a compiled function. What a builder works out beforehand is a constant in that function, so a branch on it costs
nothing. Some idioms recur in compiled code, for speed:

- An index is cast to `u64`, which spares the test for a negative index.
- A boolean is added to a count, or and-ed into a flag, where a branch would be mispredicted or stop vectorisation.
- Times are compared by their bits, which are in the same order as the times, unless those are negative.

Some names recur among the arguments of compiled functions:

- `cells` is the tuple of a tile's flat arrays and links, from which a node is made (see `laid_out.py`). Its slots
  are named in `rules/compiled/node_type.py`.
- `marks` are the times of the frames, as clock values.
- `keys` gives each node's key, which seeds its draws and breaks ties between equal clocks.
- `near` is the tile's `Relations`: which other nodes an event writes, wakes or conflicts with.
- `budget` is the most events that the call may fire.

The *tables* of a lattice's topology lead from a ghost to the node that it stands for. Only a node near a seam or a wall
needs them, so kernels switch them off for the rest.
"""
