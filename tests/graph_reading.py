"""Helpers for the tests of graph files: a graph in one line of text, and a user who follows an error's advice."""

import re
import tomllib

import numpy as np

from gridfas import InputError


def arcs(network):
    ids, rows = network.ids.tolist(), network.neighbours
    weights = np.ones(len(rows.entries)) if network.weights is None else network.weights
    return {(ids[a], ids[b]): w for a, b, w in zip(rows.entries, rows.owners(), weights, strict=True)}


def spelled(network):
    """The words `a-b` for an edge, `a>b` for an arc, `a-b:2` with a weight, and `a` for a node without edges."""
    found = arcs(network)
    sign = ">" if network.directed else "-"
    words = {f"{a}{sign}{b}" + f":{w:g}" * bool(w != 1) for (a, b), w in found.items() if network.directed or a < b}
    return words | {str(node) for node in set(network.ids.tolist()).difference(*found)}


def advice_of(error):
    """The settings that an error offers, in its order."""
    offers = re.findall(r'graph\.(\w+ = (?:\[.*?\]|"[^"]*"|\w+))', str(error))
    return [tomllib.loads(offer) for offer in offers]


def following_advice(load, content, name="edges.txt"):
    """The graph after taking the first offer of each error, and the keys that this set."""
    keys = {}
    while True:
        try:
            return load(content, name, **keys), keys
        except InputError as error:
            if not (offers := advice_of(error)) or offers[0].keys() <= keys.keys():
                raise
            keys |= offers[0]
