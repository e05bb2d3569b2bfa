"""Start the command line: show notes on the terminal, and turn errors into exit codes."""

import logging
import sys

from gridfas.cli.commands import app
from gridfas.errors import InputError, RunError

_EXIT_FAILED_RUN = 1
_EXIT_BAD_INPUT = 2


class _StderrHandler(logging.Handler):
    """A logging handler that prints each message, bare, to standard error."""

    def emit(self, record: logging.LogRecord) -> None:
        """Print one message. `sys.stderr` is looked up each time, since a progress bar replaces it."""
        print(record.getMessage(), file=sys.stderr)


def main() -> None:
    """Run the command line. An InputError or a RunError becomes one message and an exit code."""
    log = logging.getLogger("gridfas")
    log.handlers = [_StderrHandler()]
    log.propagate = False
    log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a terminal may lack characters such as ×
    try:
        app(prog_name="gridfas")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_EXIT_BAD_INPUT)
    except RunError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(_EXIT_FAILED_RUN)
