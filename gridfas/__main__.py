"""Run the command line as `python -m gridfas`."""

from gridfas.cli import main

main()
