"""Nodes, their neighbours and their tilings, and the times at which states are saved."""
