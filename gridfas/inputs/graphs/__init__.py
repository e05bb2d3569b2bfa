"""The `[graph]` table: from a file or a Python object to one canonical graph."""
