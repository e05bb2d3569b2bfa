"""Time commands from their start to their exit."""

from functools import partial
from pathlib import Path

from commands import seconds_to_exit
from harness import Options, interleaved, ratios, show, show_each

_BARE_CLUSTER = """
import dask, distributed, numba, numpy, pydantic, rich, typer, xarray, zarr
loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
with distributed.LocalCluster(n_workers=2, **loopback) as cluster:
    distributed.Client(cluster).close()
"""


def tiny_run(example: str, *settings: str) -> list[str]:
    """Return Python's arguments that run an example workflow on 64² nodes and two workers, with further settings."""
    file = Path(__file__).resolve().parents[1] / example
    arguments = ["-m", "gridfas", "run", str(file), "--workers", "2", "--out", "tiny.zarr"]
    for setting in ("lattice.shape=[64, 64]", *settings):
        arguments += ["--set", setting]
    return arguments


def measure(options: Options) -> None:
    """Measure tiny runs, with and without compiling, beside the least that any use of Dask takes."""
    ising = tiny_run("ising.toml", "until=10", "schedule.tile=32")
    heat = tiny_run("heat.toml", "until=10", "schedule.tile=32")
    seconds_to_exit(*ising)  # fills the compile cache
    contenders = {
        "a tiny Ising run": partial(seconds_to_exit, *ising),
        "a bare cluster": partial(seconds_to_exit, "-c", _BARE_CLUSTER),
        "a tiny Ising run, with compiling": partial(seconds_to_exit, *ising, compiling=True),
        "a tiny heat run, with compiling": partial(seconds_to_exit, *heat, compiling=True),
        "gridfas --help": partial(seconds_to_exit, "-m", "gridfas", "--help"),
    }
    found = interleaved(contenders, options.rounds)
    show_each(found, "s")
    overhead = ratios(found["a tiny Ising run"], found["a bare cluster"])
    show("the tiny run over the bare cluster", overhead, "×", most=1.5)


def paper(options: Options) -> None:
    """Measure the reproduction of the paper, in its quick sizes and in full."""
    command = ["-m", "gridfas", "paper"]
    contenders = {
        "gridfas paper --quick": partial(seconds_to_exit, *command, "--quick"),
        "gridfas paper": partial(seconds_to_exit, *command),
    }
    show_each(interleaved(contenders, options.rounds), "s")
