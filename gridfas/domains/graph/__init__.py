"""Planning a run on a graph: its partitions and what they cost."""
