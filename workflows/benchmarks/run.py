"""Measure gridfas beside its yardsticks and peers. Use an idle machine.

python workflows/benchmarks/run.py [GROUP ...] [--repeats N]
"""

import argparse
import logging
import os
import shutil

import curves
import files
import graphs
import kernels
import latency
import links
import measuring
import psutil
import reactions
import rejection_free
import scale
import startup
import whole_runs
import wide

GROUPS = {
    "kernels": kernels.measure,
    "ising": whole_runs.ising,
    "heat": whole_runs.heat,
    "dimensions": whole_runs.dimensions,
    "wide": wide.measure,
    "flat": wide.flat,
    "avx2": wide.without_avx512,
    "grains": wide.grains,
    "measure": curves.measurements,
    "sweep": curves.sweep,
    "rejection-free": rejection_free.ising,
    "rejection-free-workers": rejection_free.two_workers,
    "epidemics": rejection_free.epidemics,
    "reactions": reactions.measure,
    "startup": startup.measure,
    "latency": latency.measure,
    "one-tile": latency.one_tile_each,
    "files": lambda _: files.main([]),
    "links": links.measure,
    "links-larger": links.larger,
    "long-delay": links.long_delay,
    "s3-clients": links.clients,
    "graphs": lambda _: graphs.main([]),
    "larger": scale.larger,
    "longer": scale.longer,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"{', '.join(GROUPS)}; default: all")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="rounds; default: 3")
    parser.add_argument("--spparks", metavar="BINARY", help="an MPI build of SPPARKS")
    parser.add_argument("--kmcos", nargs=2, metavar=("PYTHON", "FOLDER"), help="kmcos, and its build of ruo2.toml")
    parser.add_argument("--release", metavar="FOLDER", help="a checkout of gridfas 0.1.0, to compare with")
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"unknown group {min(unknown)}; choose from {', '.join(GROUPS)}")
    if options.repeats < 1:
        parser.error("--repeats must be 1 or more")
    if options.spparks and not shutil.which(os.path.abspath(options.spparks)):
        parser.error(f"--spparks: {options.spparks} is not a program. Give the path of spk_mpi.")
    if options.spparks and not shutil.which("mpirun"):
        parser.error("--spparks needs mpirun on PATH")
    if options.kmcos and not (shutil.which(options.kmcos[0]) and os.path.isfile(f"{options.kmcos[1]}/kmc_settings.py")):
        parser.error("--kmcos needs a Python that can import kmcos, and the folder that holds kmc_settings.py")
    logging.getLogger("gridfas").setLevel(logging.ERROR)
    print("Medians, with the least and the most.")
    for name in options.groups or GROUPS:
        print(f"{name}:")
        psutil.cpu_times_percent()
        GROUPS[name](options)
        if (stolen := getattr(psutil.cpu_times_percent(), "steal", 0)) > 2:
            print(f"  This machine was not idle: its host took {stolen:.0f}% of the time.")
    print(f"Missed: {'; '.join(measuring.missed)}" if measuring.missed else "No target was missed.")


if __name__ == "__main__":
    main()
