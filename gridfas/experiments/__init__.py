"""Sweeps of a workflow: `gridfas.sweep` and `gridfas experiment`."""
