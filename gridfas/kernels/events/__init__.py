"""Kernels that run event models by thinning: every node attempts events at its max_rate, and its rate accepts some."""
