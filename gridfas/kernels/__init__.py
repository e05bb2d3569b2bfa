"""Kernels advance one tile. Arrays go in and arrays come out; nothing here knows of a store or a cluster."""
