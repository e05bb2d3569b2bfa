"""Readers of users' files: tables, graphs, initial states and round trips."""
