"""The built-in models. They use the interface of docs/models.md and nothing more, but for `Reactions`."""

# Stores and sweeps recognise a user's subclass of one of these by a digest, which an edit here must not change. The
# digest holds the names of the classes and their methods, the fields, and the order of the observables. It holds the
# code of `real_rate` and `real_event` too, with their docstrings and helpers, if the subclass takes them for its own
# hooks, as in `rate = Ising.real_rate`. So those are explained in comments.

from gridfas.models.epidemics import SIR, SIS, Contact
from gridfas.models.exclusion import ASEP
from gridfas.models.horizon import Horizon
from gridfas.models.pdes import Burgers, GrayScott, Heat, Wave
from gridfas.models.reactions.model import Reactions
from gridfas.models.spins import Ising, Kawasaki, Potts

__all__ = [
    "ASEP",
    "SIR",
    "SIS",
    "Burgers",
    "Contact",
    "GrayScott",
    "Heat",
    "Horizon",
    "Ising",
    "Kawasaki",
    "Potts",
    "Reactions",
    "Wave",
]
