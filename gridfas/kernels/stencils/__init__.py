"""Kernels for stencil models, whose nodes all step by `dt`."""
