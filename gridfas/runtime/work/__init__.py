"""What a worker does: the kinds of task, and the code that runs each."""
