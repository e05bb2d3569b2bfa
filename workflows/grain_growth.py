"""Run grain_growth.toml, and check that the square of the mean grain size grows in proportion to time.

python workflows/grain_growth.py [SIDE]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import curve_fit

import gridfas


def grain_sizes(spin):
    """The side of a cube with the mean grain's volume, in each saved state."""
    return np.array([(state.size / len(np.unique(state))) ** (1 / 3) for state in spin.values])


if __name__ == "__main__":
    changes = {"output.store": "grain_growth.zarr"} | (
        {"lattice.shape": [int(sys.argv[1])] * 3} if sys.argv[1:] else {}
    )
    workflow = gridfas.Workflow.load(Path(__file__).with_suffix(".toml"), changes)
    spin = gridfas.run(workflow, overwrite=True).dataset.spin
    time, size = spin.time.values[1:], grain_sizes(spin)[1:]
    (_, _, exponent), _ = curve_fit(lambda t, rate, start, power: (rate * t + start) ** power, time, size, (1, 1, 0.5))
    print(f"The mean grain size grows as (t + t₀)^{exponent:.3f}; curvature-driven growth gives 1/2.")

    figure, (grains, law) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    grains.imshow(spin[-1, 0].values % 9973, cmap="turbo")
    grains.set(title=f"A slice at time {time[-1]:g}", xticks=[], yticks=[])
    law.plot(time, size**2, "o", label="gridfas")
    law.plot(time, np.polyval(np.polyfit(time, size**2, 1), time), label="parabolic law")
    law.set(xlabel="time", ylabel="(mean grain size)²")
    law.legend()
    figure.savefig("grain_growth.png")
