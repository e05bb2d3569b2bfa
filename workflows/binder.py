"""The critical temperature of the 2D Ising model, from where its Binder cumulants cross.

Run `python workflows/binder.py`. It writes binder.png, and prints the crossing beside Onsager's exact value.
"""

import matplotlib.pyplot as plt
import numpy as np

import gridfas

EXACT = 2 / np.log(1 + np.sqrt(2))
SIDES, TEMPERATURES, SEEDS = (8, 12, 16), np.linspace(2.21, 2.33, 5).round(2), 16
UNTIL, SETTLED = 40_000, 1_000


def cumulant(moments):
    """U = 1 - <m⁴> / 3<m²>², from each seed's means over time."""
    mean = moments.mean("seed")
    return 1 - mean.fourth / (3 * mean.second**2)


def crossing(moments):
    """Where the cumulants of the smallest lattice and the largest meet, by a parabola through their difference."""
    small, *_, large = cumulant(moments).values
    roots = np.polynomial.Polynomial.fit(TEMPERATURES, large - small, 2).roots().real
    return roots[np.abs(roots - TEMPERATURES.mean()).argmin()]


def with_error(estimate, moments):
    """An estimate and its standard error, by leaving out one seed at a time (the jackknife)."""
    partial = [np.asarray(estimate(moments.drop_sel(seed=seed))) for seed in moments.seed.values]
    return np.asarray(estimate(moments)), np.sqrt(len(partial) - 1) * np.std(partial, axis=0)


runs = gridfas.sweep(
    {"until": UNTIL, "model": {"name": "ising"}, "initial": {"spin": 1}, "output": {"measure": {"every": 10}}},
    {"lattice.shape": [[side, side] for side in SIDES], "model.temperature": TEMPERATURES, "seed": range(SEEDS)},
)
m = runs.magnetisation.sel(measured=slice(SETTLED, None))
moments = (m**2).to_dataset(name="second").assign(fourth=m**4).mean("measured")
critical, error = with_error(crossing, moments)
print(f"The cumulants cross at T = {critical:.3f} ± {error:.3f}. The exact value is {EXACT:.3f}.")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for side, values, errors in zip(SIDES, *with_error(cumulant, moments), strict=True):
    axes.errorbar(TEMPERATURES, values, errors, marker="o", markersize=3, capsize=2, label=f"{side} × {side}")
axes.axvline(EXACT, color="black", linestyle="--", linewidth=1, label=f"Onsager: {EXACT:.3f}")
axes.axvspan(critical - error, critical + error, color="0.85", label=f"crossing: {critical:.3f} ± {error:.3f}")
axes.set(xlabel="temperature", ylabel="Binder cumulant")
axes.legend()
figure.savefig("binder.png", dpi=130)
