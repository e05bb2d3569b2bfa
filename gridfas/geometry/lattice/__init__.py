"""Boxes of a lattice, and tilings that shift from phase to phase."""
