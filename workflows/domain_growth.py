"""After a quench, the domains of the 2D Ising model grow as the square root of time (the Allen-Cahn law).

Run `python workflows/domain_growth.py`. It writes domain_growth.png, and prints the exponent that it finds.
"""

import matplotlib.pyplot as plt
import numpy as np

import gridfas

SIDE, SEEDS, UNTIL, SETTLED = 512, 8, 500, 10

runs = gridfas.sweep(
    {
        "until": UNTIL,
        "model": {"name": "ising", "temperature": 0.3},  # so cold that walls hold all the excess energy
        "lattice": {"shape": [SIDE, SIDE]},
        "output": {"measure": {"log": [1, UNTIL, 28]}},
    },
    {"seed": range(SEEDS)},
)
# A node has two bonds, and a broken one costs 2. So a line meets a wall once in this many steps.
size = 4 / (runs.energy + 2)
late = size.sel(measured=slice(SETTLED, None))
exponents = np.polyfit(np.log(late.measured), np.log(late.T), 1)[0]
exponent, error = exponents.mean(), exponents.std(ddof=1) / np.sqrt(SEEDS)
print(f"Domains grow with the exponent {exponent:.3f} ± {error:.3f}. The law says 1/2.")

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
mean, errors, time = size.mean("seed"), size.std("seed", ddof=1) / np.sqrt(SEEDS), size.measured
axes.errorbar(time, mean, errors, fmt="o", markersize=3, label=f"measured: exponent {exponent:.3f} ± {error:.3f}")
axes.plot(time, (late / late.measured**0.5).mean() * time**0.5, "k--", linewidth=1, label="$t^{1/2}$")
axes.set(xscale="log", yscale="log", xlabel="time", ylabel="domain size")
axes.legend()
figure.savefig("domain_growth.png", dpi=130)
