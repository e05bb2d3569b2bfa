"""Sweeps of a workflow: `gridfas experiment`."""
