"""Find a model, or other code of the user's, by the name that a workflow gives."""

import hashlib
import importlib
import os
import sys
import traceback
from types import ModuleType

import cloudpickle

from gridfas.errors import suggest
from gridfas.rules.functions import source_line_of_frame


def _run_file(path: str) -> ModuleType:
    """Run a Python file as a new module, and return that.

    The source is always compiled afresh, since a .pyc can miss an edit made within the same second.
    """
    path_digest = hashlib.sha256(path.encode()).hexdigest()[:12]
    module = ModuleType(f"gridfas_user_{path_digest}")
    module.__file__ = path
    with open(path, "rb") as file:
        source = file.read()
    sys.modules[module.__name__] = module
    cloudpickle.register_pickle_by_value(module)
    folder = os.path.dirname(path)
    sys.path.insert(0, folder)  # as for a script, so that it can import its neighbours
    try:
        code = compile(source, path, "exec", dont_inherit=True)
        exec(code, vars(module))
    finally:
        sys.path.remove(folder)
    return module


def _load_module(source: str) -> ModuleType:
    """Run a file or import a module. If that fails, raise a ValueError that names the line."""
    is_file = source.endswith(".py")
    if is_file and not os.path.isfile(source):
        raise ValueError(f"there is no file {source}")
    try:
        if is_file:
            return _run_file(os.path.abspath(source))
        return importlib.import_module(source)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        top_level = [frame for frame in frames if frame.name == "<module>"]
        place = source_line_of_frame(top_level[-1]) if top_level else source
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from None


def load_object(reference: str) -> object:
    """Return what "file.py:Name" or "package.module:Name" refers to. Raises ValueError if that cannot be loaded."""
    source, _, name = reference.rpartition(":")
    module = _load_module(source)
    if not hasattr(module, name):
        public_names = [each for each in vars(module) if not each.startswith("_")]
        raise ValueError(f"{source} has no '{name}'. {suggest(name, public_names)}")
    return getattr(module, name)
