"""Run SPPARKS on the same work as gridfas."""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

ABSENT = "  SPPARKS is absent: pass --spparks BINARY"

# The columns of its statistics
_ACCEPTED = 1
_REJECTED = 2
_SECONDS = 4
_ENERGY = 5


class _Log(NamedTuple):
    """The rows of a run's statistics, and the seconds of its loop."""

    rows: np.ndarray
    seconds: float


class IsingRun(NamedTuple):
    """A run's speed in M attempts/s, and its last energy a node in our units."""

    rate: float
    energy: float


def _run(binary: str, ranks: int, commands: list[str]) -> _Log:
    """Run a list of commands on so many MPI ranks."""
    environment = os.environ | {"OMPI_MCA_btl": "self,vader"}  # shared memory only
    if os.geteuid() == 0:
        environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join(["seed 1", *commands]) + "\n")
        command = ["mpirun", "-np", str(ranks), os.path.abspath(binary), "-in", "in"]
        output = subprocess.check_output(command, cwd=folder, env=environment, text=True)
    rows, seconds = re.findall(r"Naccept[^\n]*\n(.*?)\nLoop time of (\S+)", output, re.DOTALL)[-1]
    return _Log(np.loadtxt(rows.splitlines(), ndmin=2), float(seconds))


def _square_lattice(app: str, side: int, temperature: float) -> list[str]:
    """Return the commands that set up an Ising model in 2D."""
    return [
        f"app_style {app}",
        "dimension 2",
        "lattice sq/4n 1.0",
        f"region box block 0 {side} 0 {side} -0.5 0.5",
        "create_box box",
        "create_sites box",
        f"temperature {temperature / 2}",  # it counts 1 for an unlike pair, where we count 2
    ]


def swept_ising(binary: str, side: int, order: str, temperature: float, until: float) -> IsingRun:
    """Run Metropolis Ising on two ranks with sectors, sweeping in "random" or "raster" order."""
    commands = [
        *_square_lattice("ising/single", side, temperature),
        "set site range 1 2",
        f"sweep {order}",
        "sector yes",
        "diag_style energy",
        f"stats {until}",
        f"run {until}",
    ]
    log = _run(binary, 2, commands)
    last = log.rows[-1]
    attempts = last[_ACCEPTED] + last[_REJECTED]
    return IsingRun(rate=attempts / log.seconds / 1e6, energy=last[_ENERGY] / side**2 - 2)


def exact_ising(binary: str, side: int, temperature: float, until: float) -> float:
    """Return the M real events/s of its exact serial solver, in Metropolis Ising that starts ordered."""
    commands = [
        *_square_lattice("ising", side, temperature),
        "set site value 1",
        "solve_style tree",
        f"stats {until}",
        f"run {until}",
    ]
    log = _run(binary, 1, commands)
    return log.rows[-1, _ACCEPTED] / log.seconds / 1e6


def grain_growth(binary: str, side: int, order: str, unlike_bonds: float) -> float:
    """Return the seconds on two ranks, with sectors and masking, until a node has only so many unlike bonds."""
    until = 6 if order == "raster" else 8  # its unit of time is 26 sweeps
    commands = [
        f"app_style potts/neighonly {side**3}",
        "dimension 3",
        "lattice sc/26n 1.0",
        f"region box block 0 {side} 0 {side} 0 {side}",
        "create_box box",
        "create_sites box",
        f"set site range 1 {side**3}",
        f"sweep {order} mask yes",
        "sector yes",
        "diag_style energy",
        "temperature 0",
        "stats 1",
        f"run {until}",
    ]
    rows = _run(binary, 2, commands).rows
    bonds = rows[:, _ENERGY] / 2 / side**3
    if bonds[-1] > unlike_bonds:
        raise RuntimeError("SPPARKS did not get as far. Lengthen its run.")
    # The square of the grain size, which is the inverse of the bonds, grows in proportion to time.
    return float(np.interp(unlike_bonds**-2, bonds**-2, rows[:, _SECONDS]))
