"""The built-in models. They use the interface of docs/models.md and nothing more."""

from gridfas.models.horizon import Horizon
from gridfas.models.spins import Ising

__all__ = ["Horizon", "Ising"]
