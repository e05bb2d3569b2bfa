"""Reproduce the paper of Shchur and Novotny: run its experiments, test its claims and draw its figures."""
