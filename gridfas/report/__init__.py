"""Draw the results of a run or an experiment on one HTML page, from what is stored and nothing else."""
