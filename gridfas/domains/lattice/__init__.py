"""Planning a run on a lattice: its walls and its tiles."""
