"""The geometry of a lattice: its boxes, walls and crystals, and the tilings that shift from phase to phase."""
