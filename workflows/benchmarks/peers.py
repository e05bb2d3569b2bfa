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


def spparks(binary: str, side: int, order: str, temperature: float, until: float) -> Run:
    """Metropolis Ising on two ranks with sectors, and its final energy a node in our units."""
    commands = [
        "seed 1",
        "app_style ising/single",
        "dimension 2",
        "lattice sq/4n 1.0",
        f"region box block 0 {side} 0 {side} -0.5 0.5",
        "create_box box",
        "create_sites box",
        "set site range 1 2",
        f"sweep {order}",
        "sector yes",
        "diag_style energy",
        f"temperature {temperature / 2}",  # it counts 1 for an unlike pair, where we count 2
        f"stats {until}",
        f"run {until}",
    ]
    as_root = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"} if os.geteuid() == 0 else {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "in").write_text("\n".join(commands) + "\n")
        command = ["mpirun", "-np", "2", os.path.abspath(binary), "-in", "in"]
        local = {"OMPI_MCA_btl": "self,vader"}  # shared memory only
        began = time.perf_counter()
        output = subprocess.check_output(command, cwd=folder, env=os.environ | as_root | local, text=True)
    last, loop = re.findall(r"\n([^\n]+)\nLoop time of (\S+)", output)[-1]
    _, accepted, rejected, *_, unlike = map(float, last.split())
    return Run(
        (accepted + rejected) / float(loop) / 1e6, time.perf_counter() - began - float(loop), unlike / side**2 - 2
    )


def devito(start: np.ndarray, steps: int) -> Run:
    """Heat on two OpenMP threads, between walls at 0."""
    os.environ |= {"DEVITO_LANGUAGE": "openmp", "DEVITO_LOGGING": "ERROR"}
    from devito import Eq, Grid, Operator, TimeFunction

    called = time.perf_counter()
    grid = Grid(start.shape, extent=tuple(size - 1.0 for size in start.shape), dtype=np.float64)
    u = TimeFunction(name="u", grid=grid, space_order=2)
    operator = Operator(Eq(u.forward, u + 0.2 * u.laplace), subs=grid.spacing_map)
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
