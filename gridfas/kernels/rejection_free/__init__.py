"""Kernels for `method = "rejection-free"`, whose cost follows real events. docs/rejection-free.md gives the method."""
