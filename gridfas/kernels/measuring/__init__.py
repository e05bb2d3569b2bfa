"""Kernels that sum observables and count species over a tile's frames."""
