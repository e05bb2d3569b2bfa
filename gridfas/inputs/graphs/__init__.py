"""Readers that turn the `[graph]` table, which gives a file or a Python object, into one canonical graph."""
