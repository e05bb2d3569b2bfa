"""From a workflow to a job, with no cluster: checks, costs, the choice of tile, limits and resuming."""
