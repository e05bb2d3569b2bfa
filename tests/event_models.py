"""The event models that tests of both methods run, with their master equations."""

import math

from master_equation import ring_neighbours

from gridfas import EventModel, Field, observable

MODELS = {
    "potts": {"q": 3, "temperature": 1.2},
    "contact": {"infection": 2.5},
    "sis": {"infection": 0.7, "recovery": 1.3},
    "sir": {"infection": 0.7, "recovery": 0.4},
    "kawasaki": {"temperature": 3.0},
    "asep": {"right": 1.0, "left": 0.3},
}


RANDOM_START = {"contact": {"active": "random"}, "sis": {"state": "random"}, "sir": {"state": "random"}}


GRAINS = {"name": "potts", "q": 10**9, "temperature": 1.5, "neighbourhood": "moore", "move": "neighbour"}

# The sublattices of this crystal have 4, 5 and 5 neighbours, in several shells, and one bond crosses two cells.
UNEVEN = {
    "lattice__cell": [[1, 0], [1.1, 1]],
    "lattice__basis": {"a": [0, 0], "b": [0.5, 0], "c": [-0.45, 0.45]},
    "lattice__cutoff": 0.75,
}


def model(name):
    return {"model": {"name": name, **MODELS[name]}, "initial": RANDOM_START.get(name, {})}


class Traders(EventModel):
    """Typed fields, fixed data, a rate for each node, diagonal pair events and several draws."""

    wealth = Field("float32", initial={"uniform": [0, 1]})
    trades = Field("uint16")
    zeal = Field(initial=lambda x, y: 1 + (x + y) % 3, constant=True)
    neighbourhood, write_reach = "moore", 1

    def max_rate(self, node):
        return node.zeal

    def rate(self, node):
        return node.zeal if node.time < 0.4 or node.position[0] % 2 else 0.5

    def event(self, node):
        other = node.random_neighbour()
        gift = node.wealth * node.random() / (1 + abs(node.normal()))
        node.wealth -= gift
        other.wealth += gift
        other.trades += 1

    @observable
    def corner(self, node):
        return node.wealth * node.at(1, -1).wealth


class Drifters(EventModel):
    """Pair events that use all that a node knows of a crystal."""

    load = Field("int16", initial={"choice": [0, 3]})
    write_reach, max_rate = 1, 4.0

    def rate(self, node):
        crowd = 0
        for other in node.neighbours:
            crowd += other.load * other.shell
        return (node.load > 0) * (1 + node.sublattice + crowd % 2)

    def event(self, node):
        other = node.random_neighbour()
        if other.displacement[0] > 0 or (other.position[1] + other.sublattice) % 3 == 0:
            node.load, other.load = node.load - 1, other.load + 1

    @observable
    def pairs(self, node):
        total = 0
        for other in node.neighbours:
            total += node.load * other.load
        return total


def transitions_of(name, shape):
    around = ring_neighbours(shape)

    def spin_energy(state):
        return -sum(state[i] * state[j] for i, others in enumerate(around) for j in others) / 2

    def transitions(state):
        for i, own in enumerate(state):
            near = [state[j] for j in around[i]]
            if name == "potts":
                for new in {0, 1, 2} - {own}:
                    yield min(1, math.exp((near.count(new) - near.count(own)) / 1.2)) / 2, {i: new}
            elif name == "contact":
                yield (1 if own else 2.5 * sum(near) / 4), {i: 1 - own}
            elif name in ("sis", "sir") and own < 2:
                rate = MODELS[name]["recovery"] if own else 0.7 * near.count(1)
                yield rate, {i: own + 1 if name == "sir" else 1 - own}
            elif name == "kawasaki":
                for j in around[i]:
                    swap = {i: state[j], j: own}
                    cost = spin_energy([swap.get(k, s) for k, s in enumerate(state)]) - spin_energy(state)
                    yield min(1, math.exp(-cost / 3.0)) / 4, swap
            elif name == "asep" and own:
                yield from (
                    (rate, {i: 0, j: 1}) for rate, j in zip((0.3, 1.0), around[i], strict=False) if not state[j]
                )

    return transitions
