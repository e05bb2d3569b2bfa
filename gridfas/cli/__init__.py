"""The command line."""

from gridfas.cli.commands import main

__all__ = ["main"]
