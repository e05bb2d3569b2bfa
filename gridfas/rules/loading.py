"""Find a model, or other code of the user's, by the name that a workflow gives."""

import hashlib
import importlib
import os
import sys
import traceback
from types import ModuleType
from typing import Any

import cloudpickle

from gridfas.errors import suggest


def _run_file(path: str) -> ModuleType:
    """Never through a .pyc, which can miss an edit made within the same second."""
    module = ModuleType(f"gridfas_user_{hashlib.sha256(path.encode()).hexdigest()[:12]}")
    module.__file__ = path
    with open(path, "rb") as file:
        source = file.read()
    sys.modules[module.__name__] = module
    cloudpickle.register_pickle_by_value(module)
    sys.path.insert(0, os.path.dirname(path))  # as for a script, so that it can import its neighbours
    try:
        exec(compile(source, path, "exec", dont_inherit=True), vars(module))
    finally:
        sys.path.remove(os.path.dirname(path))
    return module


def load_object(reference: str) -> Any:
    """What "file.py:Name" or "package.module:Name" refers to. Raises ValueError."""
    source, _, name = reference.rpartition(":")
    if source.endswith(".py") and not os.path.isfile(source):
        raise ValueError(f"there is no file {source}")
    try:
        module = _run_file(os.path.abspath(source)) if source.endswith(".py") else importlib.import_module(source)
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
        place = f"{frames[-1].filename}, line {frames[-1].lineno}" if frames else source
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from None
    if not hasattr(module, name):
        raise ValueError(f"{source} has no '{name}'. {suggest(name, (n for n in vars(module) if n[0] != '_'))}")
    return getattr(module, name)
