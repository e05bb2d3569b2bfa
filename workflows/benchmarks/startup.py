"""From command to exit."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

from measuring import interleaved, ratios, show

_BARE = """
import dask, distributed, numba, numpy, pydantic, rich, typer, xarray, zarr
loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
with distributed.LocalCluster(n_workers=2, **loopback) as cluster:
    distributed.Client(cluster).close()
"""


def _timed(*arguments: str, compiling: bool = False) -> Callable[[], float]:
    def measure() -> float:
        with tempfile.TemporaryDirectory() as empty:
            cache, began = {"NUMBA_CACHE_DIR": empty} if compiling else {}, time.perf_counter()
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True, env=os.environ | cache)
            return time.perf_counter() - began

    return measure


def measure(options: Namespace) -> None:
    with tempfile.TemporaryDirectory() as folder:
        tiny = ["--set", "lattice.shape=[64, 64]", "--set", "until=10", "--set", "schedule.tile=32", "--workers", "2"]
        ising, heat = (
            [
                "-m",
                "gridfas",
                "run",
                str(Path(__file__).parents[1] / file),
                *tiny,
                "--out",
                f"{folder}/tiny.zarr",
                "--overwrite",
            ]
            for file in ("ising.toml", "heat.toml")
        )
        run = _timed(*ising)
        run()  # fills the compile cache
        contenders = {
            "a tiny run, the second time": run,
            "our dependencies and a bare LocalCluster": _timed("-c", _BARE),
            "a tiny Ising run, the first time: with compiling": _timed(*ising, compiling=True),
            "a tiny heat run, the first time": _timed(*heat, compiling=True),
            "gridfas --help": _timed("-m", "gridfas", "--help"),
        }
        found = interleaved(contenders, options.repeats)
    for name, samples in found.items():
        show(name, samples, "s")
    show("the tiny run over the bare cluster", ratios(*list(found.values())[:2]), "×", most=1.5)
