"""Take a job to a finished store: the driver, the scheduler, tasks and checkpoints."""
