"""Measure the time and memory of loading one random graph in several forms, beside pandas parsing the same file."""

import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas
from harness import Options, interleaved, ratios, seconds_of, show

import gridfas
from gridfas.inputs.graphs.reading import load_network

_EDGES = 2_000_000
_NODES = _EDGES // 5


class _Form(NamedTuple):
    """A file's first line, the pattern of each edge's line, and the keys of `[graph]` that read it."""

    header: str
    line: str
    keys: dict[str, object]


_FORMS = {
    "i j": _Form("", "{i} {j}\n", {}),
    "i,j,weight": _Form("source,target,weight\n", "{i},{j},0.{i}\n", {"repeats": "sum"}),
    "t i j class class": _Form("", "{t} {i} {j} 1A 2B\n", {"columns": [2, 3]}),
    "text ids": _Form("from,to\n", "n{i},n{j}\n", {}),
    "DIMACS": _Form(f"p edge {_NODES} {_EDGES}\n", "e {i} {j}\n", {}),
}


def _peak_bytes(work: Callable[[], object]) -> int:
    """Do some work, and return the most that Python and NumPy held at once."""
    tracemalloc.start()
    try:
        work()
        _, peak = tracemalloc.get_traced_memory()
        return peak
    finally:
        tracemalloc.stop()


def measure(options: Options) -> None:
    """Load the graph in each form."""
    pairs = np.random.default_rng(1).integers(1, _NODES + 1, (_EDGES, 2)).tolist()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "graph.txt")
        for name, form in _FORMS.items():
            lines = (form.line.format(i=i, j=j, t=20 * row) for row, (i, j) in enumerate(pairs))
            path.write_text(form.header + "".join(lines))
            separator = "," if "," in form.line else " "
            load = partial(load_network, gridfas.Graph(file=path, **form.keys))
            parse = partial(pandas.read_csv, path, sep=separator, skiprows=1, header=None)
            contenders = {"ours": partial(seconds_of, load), "pandas": partial(seconds_of, parse)}
            found = interleaved(contenders, options.rounds)
            show(f"{name}: loading {_EDGES:,} edges", found["ours"], "s")
            show("  over the parsing by pandas", ratios(found["ours"], found["pandas"]), "×")
            show("  peak memory an edge", [_peak_bytes(load) / _EDGES], "B")
