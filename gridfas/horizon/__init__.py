"""Time horizons under the three schemes of Shchur and Novotny, and their paper as a set of experiments."""

from gridfas.horizon.conservative import Conservative
from gridfas.horizon.ensemble import simulate
from gridfas.horizon.freeze_and_shift import FreezeAndShift
from gridfas.horizon.optimistic import Optimistic
from gridfas.horizon.paper.study import reproduce_paper

__all__ = ["Conservative", "FreezeAndShift", "Optimistic", "reproduce_paper", "simulate"]
