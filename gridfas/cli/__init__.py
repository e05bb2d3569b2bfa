"""The command line."""

from gridfas.cli.entry_point import main

__all__ = ["main"]
