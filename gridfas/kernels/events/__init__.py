"""Kernels for event models, whose nodes fire one at a time."""
