"""Write the contact network of epidemic.toml: `python workflows/contacts.py [PEOPLE]`.

People live in households, which are scattered over a region with a few towns. They meet those they live
with all the time, and some of the people in nearby households now and then.
"""

import sys
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

AT_HOME, NEARBY = 3.0, 1.0  # weights


def contacts(people: int, seed: int = 1) -> list[tuple[int, int, float]]:
    dice = np.random.default_rng(seed)
    household = np.repeat(np.arange(people), dice.integers(1, 6, people))[:people]
    count, towns = household[-1] + 1, dice.uniform(0.15, 0.85, (6, 2))
    in_town = towns[dice.integers(len(towns), size=count)] + dice.normal(0, 0.05, (count, 2))
    homes = np.where(dice.random((count, 1)) < 0.3, in_town, dice.random((count, 2)))[household]
    near = KDTree(homes).query(homes, k=min(30, people))[1]
    one, other = np.repeat(np.arange(people), near.shape[1]), near.ravel()
    together = household[one] == household[other]
    met = (one != other) & (together | (dice.random(len(one)) < 0.12))
    pairs = np.unique(np.sort(np.stack([one[met], other[met]], axis=1), axis=1), axis=0)
    weights = np.where(household[pairs[:, 0]] == household[pairs[:, 1]], AT_HOME, NEARBY)
    alone = np.setdiff1d(np.arange(people), pairs).tolist()  # a self-loop lists a node that has no edge
    return [*zip(*pairs.T.tolist(), weights.tolist(), strict=True), *((each, each, NEARBY) for each in alone)]


if __name__ == "__main__":
    path, edges = Path(__file__).with_name("contacts.csv"), contacts(int(sys.argv[1]) if sys.argv[1:] else 200_000)
    path.write_text("source,target,weight\n" + "".join(f"{a},{b},{weight:g}\n" for a, b, weight in edges))
    print(f"{len(edges):,} contacts: {path}")
