"""Compile a rule into kernels, once a process, through a disk cache that cannot go stale."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from gridfas import maths
from gridfas.rules import functions as code
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.compiled.model_type import ModelType, allow_method
from gridfas.rules.compiled.node_type import KernelSpec, Topology
from gridfas.rules.rule import Rule

_entries: dict[str, Any] = {}
_lock = threading.RLock()


@cache
def _own_source() -> str:
    package = Path(maths.__file__).parent
    patterns = ("maths.py", "geometry/lattice/boxes.py", "rules/compiled/*.py", "kernels/**/*.py")
    files = [file for pattern in patterns for file in sorted(package.glob(pattern))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def compiled_once(function: Callable[..., Any], also: str = "", **options: Any) -> Any:
    """Compile through Numba's disk cache. That watches only the function's own file, so the name carries a digest
    of the kernels' source, and `also` one of anything else that the function calls.
    """
    function.__qualname__ += f"_{_own_source()[:12]}{also}"
    options |= {"nogil": True, "no_cfunc_wrapper": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(function, **options)


def _forward(*args: Any) -> Any:
    return _kernel(*args)  # type: ignore[name-defined]  # noqa: F821 (bound by Compiler.entry)


class Compiler:
    def __init__(self, rule: Rule, topology: Topology) -> None:
        self.rule = rule
        passed = {name: value for name, value in rule.constants.items() if not isinstance(value, str)}
        for value in passed.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # or a rule could keep state there, out of every tile's sight
        self.slots = {name: slot for slot, name in enumerate(passed)}
        self.constants = tuple(passed.values())
        kinds = [
            (name, value if name not in passed else str(numba.typeof(value))) for name, value in rule.constants.items()
        ]
        facts = (_own_source(), rule.fingerprint(), kinds, topology)
        self.spec = KernelSpec(hashlib.sha256(repr(facts).encode()).hexdigest()[:24], rule, topology)
        self._functions: dict[str, Any] = {}
        self._made = 0

    def _named(self, function: Any) -> Any:
        # Numba links by name, and cached code from another process must not meet a namesake here.
        self._made += 1
        function.__qualname__ = f"{function.__name__}_{self._made}_{self.spec.digest}"
        return function

    def inline(self, function: Any) -> Any:
        """Compile a function for other compiled functions to absorb."""
        return numba.njit(self._named(function), **INLINE)

    def _users(self, function: Any) -> Any:
        """The whole way, since Numba sets up what `print` needs along with the machine code."""
        return numba.njit(self._named(function), **INLINE | {"pipeline_class": None})

    def _compiled(self, value: Any) -> Any:
        if isinstance(value, SimpleNamespace):
            module = ModuleType(f"{__name__}.{self.spec.digest}")
            vars(module).update({name: self._compiled(member) for name, member in vars(value).items()})
            return module
        return self._users(code.rebuild(value, self._compiled)) if code.is_helper(value) else value

    def function(self, name: str) -> Any:
        """One of the rule's own methods."""
        if name not in self._functions:
            self._functions[name] = self._compiled(self.rule.functions[name])
        return self._functions[name]

    def model_maker(self) -> Any:
        """A compiled function from `constants` to the rule's `self`."""

        @intrinsic
        def make(_: Any, values: Any) -> Any:
            def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                model = context.make_helper(builder, signature.return_type)
                model.values = args[0]
                return model._getvalue()

            return ModelType(self, values)(values), emit

        return make

    def entry(self, build: Callable[["Compiler"], Any]) -> Any:
        """The kernel that `build` makes, callable from Python without the GIL."""
        name = f"{build.__name__}_{self.spec.digest}"
        with _lock:
            if name not in _entries:
                for method in self.rule.functions:
                    allow_method(method)
                # Numba caches no closure over compiled functions. A global is fine, under a name of its own.
                forward = FunctionType(_forward.__code__, {"__name__": __name__, "_kernel": build(self)})
                forward.__qualname__ = name
                _entries[name] = compiled_once(forward)
            return _entries[name]
