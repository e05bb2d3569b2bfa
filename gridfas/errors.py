"""The two errors that gridfas raises, and helpers that word their messages."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A mistake in what was asked for, found before any work. Nothing was started and nothing was changed.

    The message names the key or the file, the cause and the fix. The command line prints it and exits with 2.

    Examples:
        >>> try:
        ...     gridfas.Lattice(shape=(4, 4, 4, 4))
        ... except gridfas.InputError as error:
        ...     print(error)
        shape: must have 1, 2 or 3 sizes, not 4
    """


class RunError(RuntimeError):
    """The failure of a run that had started, such as a full disk or a lost scheduler, or of reading its store.

    The store keeps its last checkpoint. The command line prints the message and exits with 1.

    Examples:
        ```python
        try:
            gridfas.run("ising.toml", "tls://head:8786")
        except gridfas.RunError:
            gridfas.run("ising.toml", resume=True)  # finish on this machine
        ```
    """


def suggest(name: str, valid: Iterable[str]) -> str:
    """Return a sentence that offers the nearest valid name, or lists them all."""
    names = sorted(valid)
    if not names:
        return "There are none to choose from."
    nearest = get_close_matches(name, names, n=1)
    if nearest:
        return f"Did you mean '{nearest[0]}'?"
    return f"Valid names: {', '.join(names)}."


def byte_size(count: float) -> str:
    """Return a number of bytes as text, such as "1.5 GB"."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:  # or three digits would round it to 1000
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 tile" or "2,000 tiles"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"
