"""What a worker does: a task on one tile, with its measuring and counting, or a whole small run."""
