"""What a run takes place on, a lattice or a graph: how each is cut into tiles, and what that costs."""
