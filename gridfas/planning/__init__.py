"""Turn a workflow into a job, with no cluster: check it, have its domain choose the tiles, and decide on resuming."""
