"""Measure gridfas beside its yardsticks and peers. Use an idle machine.

With no GROUP, this measures every figure of the manual, and draws docs/images/latency.png again.
"""

import argparse
import logging
import os
import platform
import shutil
import time
from collections.abc import Callable
from typing import NamedTuple

import beside_plan
import curves
import epidemics
import files
import graphs
import harness
import kernels
import latency
import latency_picture
import links
import llvmlite.binding
import numba
import psutil
import reactions
import regressions
import rejection_free
import scale
import startup
import whole_runs
from harness import Options

_BUSY_HOST_PERCENT = 2


class Group(NamedTuple):
    """Benchmarks that are run together.

    Attributes:
        measure: Runs them and prints their figures.
        rounds: How many times to run each contender, unless --repeats says.
        in_manual: Whether the manual gives their figures. The others run only when they are named.
        needs_release: Whether they compare with an earlier release.
    """

    measure: Callable[[Options], None]
    rounds: int = 3
    in_manual: bool = True
    needs_release: bool = False


GROUPS = {
    "kernels": Group(kernels.measure),
    "ising": Group(whole_runs.ising),
    "heat": Group(whole_runs.heat),
    "dimensions": Group(whole_runs.chains),
    "wide": Group(beside_plan.wide),
    "grains": Group(beside_plan.grains),
    "measure": Group(curves.measurements, rounds=2),
    "sweep": Group(curves.sweep),
    "rejection-free": Group(rejection_free.ising),
    "rejection-free-workers": Group(rejection_free.two_workers, rounds=2),
    "epidemics": Group(epidemics.measure, rounds=1),
    "reactions": Group(reactions.measure),
    "startup": Group(startup.measure),
    "files": Group(files.measure),
    "graphs": Group(graphs.measure, rounds=1),
    "latency": Group(latency.measure, rounds=2),
    "one-tile": Group(latency.one_tile_each, rounds=1),
    "latency-picture": Group(latency_picture.measure, rounds=2),
    "links": Group(links.measure, rounds=2),
    "s3-clients": Group(links.clients),
    "larger": Group(scale.larger, rounds=2),
    "longer": Group(scale.longer, rounds=1),
    "paper": Group(startup.paper, rounds=1),
    "long-delay": Group(latency.long_delay, rounds=1, in_manual=False),
    "links-larger": Group(links.larger, rounds=1, in_manual=False),
    "avx2": Group(regressions.without_avx512, in_manual=False),
    "release-speed": Group(regressions.release_speed, in_manual=False, needs_release=True),
    "release-waits": Group(regressions.release_waits, in_manual=False, needs_release=True),
}


def _mistake_in(arguments: argparse.Namespace) -> str | None:
    """Return what is wrong with the command line, or None."""
    for name in arguments.groups:
        if name not in GROUPS:
            return f"unknown group {name}; choose from {', '.join(GROUPS)}"
        if GROUPS[name].needs_release and not os.path.isdir(f"{arguments.release}/gridfas"):
            return f"{name} needs --release, with a checkout of an earlier gridfas"
    if arguments.repeats is not None and arguments.repeats < 1:
        return "--repeats must be 1 or more"
    if arguments.spparks and not shutil.which(os.path.abspath(arguments.spparks)):
        return f"--spparks: {arguments.spparks} is not a program. Give the path of spk_mpi."
    if arguments.spparks and not shutil.which("mpirun"):
        return "--spparks needs mpirun on PATH"
    if arguments.kmcos:
        python, folder = arguments.kmcos
        if not shutil.which(python) or not os.path.isfile(f"{folder}/kmc_settings.py"):
            return "--kmcos needs a Python that can import kmcos, and the folder that holds kmc_settings.py"
    return None


def _parse_arguments() -> argparse.Namespace:
    """Read the command line, and exit with a message if it is wrong."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--repeats", type=int, metavar="N", help="rounds; by default 3, or fewer for long groups")
    parser.add_argument("--spparks", metavar="BINARY", help="an MPI build of SPPARKS")
    parser.add_argument("--kmcos", nargs=2, metavar=("PYTHON", "FOLDER"), help="kmcos, and its build of ruo2.toml")
    parser.add_argument("--release", metavar="FOLDER", help="a checkout of an earlier gridfas, to compare with")
    arguments = parser.parse_args()
    mistake = _mistake_in(arguments)
    if mistake:
        parser.error(mistake)
    return arguments


def _run_group(name: str, arguments: argparse.Namespace) -> None:
    """Run one group, and say so if the host of this virtual machine was busy meanwhile."""
    group = GROUPS[name]
    options = Options(
        rounds=arguments.repeats or group.rounds,
        spparks=arguments.spparks,
        kmcos=arguments.kmcos,
        release=arguments.release,
    )
    print(f"{time.strftime('%H:%M')} {name}, rounds: {options.rounds}", flush=True)
    psutil.cpu_times_percent()  # the next call gives the shares since this one
    group.measure(options)
    stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
    if stolen > _BUSY_HOST_PERCENT:
        print(f"  This machine was not idle: its host took {stolen:.0f}% of the time.")


def main() -> None:
    """Run the groups that the command line names, and list the targets that were missed."""
    arguments = _parse_arguments()
    logging.getLogger("gridfas").setLevel(logging.ERROR)
    cpu = llvmlite.binding.get_host_cpu_name()
    print(f"{os.cpu_count()} cores of {cpu}, Python {platform.python_version()}, Numba {numba.__version__}.")
    print("Medians, with the least and the most.")
    names = arguments.groups or [name for name, group in GROUPS.items() if group.in_manual]
    for name in names:
        _run_group(name, arguments)
    if harness.missed:
        print(f"Missed: {'; '.join(harness.missed)}")
    else:
        print("No target was missed.")


if __name__ == "__main__":
    main()
