"""The built-in models. They use the interface of docs/models.md and nothing more, but for `Reactions`."""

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
