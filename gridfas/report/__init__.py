"""Plots and HTML, from a dataset alone."""
