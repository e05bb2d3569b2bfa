"""`gridfas plan`: what a run will cost, from a short probe and the real scheduler on a virtual clock."""
