"""A tile of a lattice as compiled code sees it: its padding, its neighbours and its keys."""
