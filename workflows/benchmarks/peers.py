"""Other programs on the same work."""

import os
import re
import subprocess
import tempfile
import time
from pathlib import Path

import dask.array
import numpy as np
from measuring import Run
from yardsticks import heat_steps

_HALO = 32


def _run_spparks(binary: str, ranks: int, commands: list[str]) -> tuple[list[list[float]], float, float]:
    """The rows of its statistics, the seconds of its loop, and those of everything else."""
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join(["seed 1", *commands]) + "\n")
        command = ["mpirun", "-np", str(ranks), os.path.abspath(binary), "-in", "in"]
        local = {"OMPI_MCA_btl": "self,vader"}  # shared memory only
        began = time.perf_counter()
        output = subprocess.check_output(command, cwd=folder, env=os.environ | as_root | local, text=True)
    rows, loop = re.findall(r"Naccept[^\n]*\n(.*?)\nLoop time of (\S+)", output, re.DOTALL)[-1]
    table = [list(map(float, row.split())) for row in rows.splitlines()]
    return table, float(loop), time.perf_counter() - began - float(loop)


def _square(app: str, side: int, temperature: float) -> list[str]:
    box = [f"region box block 0 {side} 0 {side} -0.5 0.5", "create_box box", "create_sites box"]
    # It counts 1 for an unlike pair, where we count 2.
    return [f"app_style {app}", "dimension 2", "lattice sq/4n 1.0", *box, f"temperature {temperature / 2}"]


def spparks(binary: str, side: int, order: str, temperature: float, until: float) -> Run:
    """Metropolis Ising on two ranks with sectors, and its final energy a node in our units."""
    commands = ["set site range 1 2", f"sweep {order}", "sector yes", "diag_style energy", f"stats {until}"]
    table, loop, rest = _run_spparks(
        binary, 2, [*_square("ising/single", side, temperature), *commands, f"run {until}"]
    )
    _, accepted, rejected, *_, unlike = table[-1]
    return Run((accepted + rejected) / loop / 1e6, rest, unlike / side**2 - 2)


def spparks_tree(binary: str, side: int, temperature: float, until: float) -> float:
    """Millions of real events a second in ordered Metropolis Ising, by its exact serial solver."""
    commands = ["set site value 1", "solve_style tree", f"stats {until}", f"run {until}"]
    table, loop, _ = _run_spparks(binary, 1, [*_square("ising", side, temperature), *commands])
    return table[-1][1] / loop / 1e6


def spparks_grains(binary: str, side: int, order: str, unlike: float) -> float:
    """Seconds on two ranks, with sectors and masking, until grain growth leaves so many unlike bonds a node."""
    box = [f"region box block 0 {side} 0 {side} 0 {side}", "create_box box", "create_sites box"]
    commands = [f"app_style potts/neighonly {side**3}", "dimension 3", "lattice sc/26n 1.0", *box]
    commands += [f"set site range 1 {side**3}", f"sweep {order} mask yes", "sector yes", "diag_style energy"]
    until = 6 if order == "raster" else 8  # its unit of time is 26 sweeps
    table = np.array(_run_spparks(binary, 2, [*commands, "temperature 0", "stats 1", f"run {until}"])[0])
    seconds, bonds = table[:, 4], table[:, 5] / 2 / side**3
    if bonds[-1] > unlike:
        raise RuntimeError("SPPARKS did not get as far. Lengthen its run.")
    return float(np.interp(unlike**-2, bonds**-2, seconds))  # by the parabolic law


def devito(start: np.ndarray, steps: int, dt: float = 0.2) -> Run:
    """Heat on two OpenMP threads, between walls at 0."""
    os.environ |= {"DEVITO_LANGUAGE": "openmp", "DEVITO_LOGGING": "ERROR"}
    from devito import Eq, Grid, Operator, TimeFunction

    called = time.perf_counter()
    grid = Grid(start.shape, extent=tuple(size - 1.0 for size in start.shape), dtype=np.float64)
    u = TimeFunction(name="u", grid=grid, space_order=2)
    operator = Operator(Eq(u.forward, u + dt * u.laplace), subs=grid.spacing_map)
    operator.apply(time_M=0, nthreads=2)  # compiles
    u.data[0] = start
    began = time.perf_counter()
    operator.apply(time_M=steps - 1, nthreads=2)
    return Run(start.size * steps / (time.perf_counter() - began) / 1e6, began - called, np.array(u.data[steps % 2]))


def _steps_in_block(block: np.ndarray, steps: int) -> np.ndarray:
    return heat_steps(block.copy(), block.copy(), steps)


def map_overlap(start: np.ndarray, steps: int) -> Run:
    """Heat on two threads, 32 steps between exchanges, between walls at 0."""
    called = time.perf_counter()
    _steps_in_block(np.zeros((3, 3)), 1)  # compiles
    u = dask.array.from_array(np.pad(start, 1), chunks=start.shape[0] // 4 + 1)
    began = time.perf_counter()
    for done in range(0, steps, _HALO):
        u = u.map_overlap(_steps_in_block, _HALO, "none", steps=min(_HALO, steps - done), meta=start[:0, :0])
    end = u.compute(scheduler="threads", num_workers=2)
    return Run(start.size * steps / (time.perf_counter() - began) / 1e6, began - called, end[1:-1, 1:-1])
