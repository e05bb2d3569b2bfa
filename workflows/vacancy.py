"""Vacancies diffuse through an fcc alloy, with barriers that depend on the neighbours, and the alloy unmixes.

Run `python workflows/vacancy.py`. It leaves vacancy.zarr, for `gridfas report`, and prints how far the solute has
clustered. Energies are in eV and times in seconds.
"""

import gridfas

HOST, SOLUTE, VACANCY = range(3)


def jump(model, vacancy, atom):
    """An atom that jumps must break its bonds to atoms of its own kind."""
    alike = 0
    for other in atom.neighbours:
        alike += other.state == atom.state
    return model.free_rate * gridfas.exp(-alike * model.bond / model.kT)


class Alloy(gridfas.models.Reactions):
    """A subclass adds observables."""

    @gridfas.observable
    def solute_pairs(self, node):
        pairs = 0
        for other in node.neighbours:
            pairs += node.state == SOLUTE and other.state == SOLUTE
        return pairs / 2


workflow = gridfas.Workflow(
    seed=1,
    until=2e-3,
    model=Alloy(
        species=["Al", "Ag", "V"],
        parameters={"T": 500, "kT": "kB * T", "bond": 0.02, "free_rate": "1e13 * exp(-0.45 / kT)"},
        # A process that changes both nodes belongs to the first, so only the few vacancies have rates to work out.
        process=[
            {"name": f"{atom}_jump", "change": f"V + {atom} -> {atom} + V", "rate": jump, "max_rate": "free_rate"}
            for atom in ("Al", "Ag")
        ],
    ),
    lattice={"kind": "fcc", "shape": [24, 24, 24]},
    initial={"state": {"choice": ["Al", "Ag", "V"], "weights": [0.899, 0.1, 0.001]}},
    output={"store": "vacancy.zarr", "every": 5e-4},
)

if __name__ == "__main__":
    run = gridfas.run(workflow, overwrite=True).dataset
    neighbours = 2 * run.solute_pairs / run.coverage.sel(species="Ag")
    for time, mean, jumps in zip(run.time.values, neighbours.values, run["count"].sum("process").values, strict=True):
        print(f"After {time:g} s and {jumps:,} jumps, an Ag atom has {mean:.2f} Ag neighbours.")
