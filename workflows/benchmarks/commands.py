"""Run gridfas as a command, in a process of its own, from this checkout or another."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from harness import seconds_of

import gridfas

THIS_CHECKOUT = str(Path(gridfas.__file__).parents[1])


def python(*arguments: str, checkout: str = THIS_CHECKOUT, variables: Mapping[str, str] | None = None) -> str:
    """Run Python in an empty folder, with the gridfas of a checkout, and return what it prints."""
    environment = {**os.environ, "PYTHONPATH": os.path.abspath(checkout), **(variables or {})}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *arguments]
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{' '.join(command)} failed:\n{done.stderr}")
    return done.stdout


def seconds_to_exit(*arguments: str, checkout: str = THIS_CHECKOUT, compiling: bool = False) -> float:
    """Return the wall time of a Python process. One that is `compiling` starts with an empty compile cache."""
    with tempfile.TemporaryDirectory() as empty:
        variables = {"NUMBA_CACHE_DIR": empty} if compiling else {}
        return seconds_of(lambda: python(*arguments, checkout=checkout, variables=variables))


def rate_by(verb: str, text: str, checkout: str = THIS_CHECKOUT, variables: Mapping[str, str] | None = None) -> float:
    """Return the M events/s on two workers that `run` measures or `plan` forecasts, for the text of a workflow."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "flow.toml")
        file.write_text(f"seed = 1\n{text}\n")
        arguments = ["-m", "gridfas", verb, str(file), "--workers", "2", "--json"]
        answer = json.loads(python(*arguments, checkout=checkout, variables=variables))
    return answer["events"] / answer["seconds"] / 1e6
