"""Compile a rule into kernels, once a process."""

import hashlib
import threading
from collections.abc import Callable
from copy import copy
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from gridfas.errors import InputError
from gridfas.rules import functions as code
from gridfas.rules.compiled import node_methods  # noqa: F401 (it registers them with Numba)
from gridfas.rules.compiled.cache import compiled_once, kernels_digest
from gridfas.rules.compiled.counters import Counters, counting
from gridfas.rules.compiled.faults import NodeNamer, explained
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.compiled.guards import GuardedPipeline
from gridfas.rules.compiled.hooks import hook_caller
from gridfas.rules.compiled.model_type import ModelType, allow_method
from gridfas.rules.compiled.node_type import KernelSpec, Topology
from gridfas.rules.digest import compiled_digest
from gridfas.rules.rule import Rule

_entries: dict[str, Any] = {}
_lock = threading.RLock()


def _forward(*args: Any) -> Any:
    return _kernel(*args)  # type: ignore[name-defined]  # noqa: F821 (bound by Compiler.entry)


class Compiler:
    """Compiles one rule for one topology. Kernels are built from its functions, and get `constants` as `self`.

    Where `defers_checks`, a stencil only flags a value that a field cannot hold, so that its loops stay vectorised.
    """

    def __init__(self, rule: Rule, topology: Topology, name_node: NodeNamer = str, defers_checks: bool = False) -> None:
        if numba.config.DISABLE_JIT:
            raise InputError("NUMBA_DISABLE_JIT is set, but a rule can only run compiled. Unset it.")
        self.rule, self._name_node = rule, name_node
        passed = {name: value for name, value in rule.constants.items() if not isinstance(value, str)}
        for value in passed.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # or a rule could keep state there, out of every tile's sight
        self.slots = {name: slot for slot, name in enumerate(passed)}
        limits = [end for field in rule.fields if field.has_limits for end in field.ends]
        unread = [tuple(Counters.between(np.zeros(0), len(rule.counters)))] if rule.counters else []
        self.constants = (*passed.values(), *unread, (*limits, 0))  # never empty, so that it has one type
        kinds = [
            (name, value if name not in passed else str(numba.typeof(value))) for name, value in rule.constants.items()
        ]
        facts = (kernels_digest(), compiled_digest(rule), kinds, topology, defers_checks)
        self.spec = KernelSpec(hashlib.sha256(repr(facts).encode()).hexdigest()[:24], rule, topology, defers_checks)
        self._functions: dict[str, Any] = {}
        self._made = 0

    def counting_into(self, counters: Counters) -> "Compiler":
        """A copy whose `constants` make kernels count their events in `counters`. It compiles nothing anew."""
        twin = copy(self)
        twin.constants = (*self.constants[:-2], tuple(counters), self.constants[-1])
        return twin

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
        return numba.njit(self._named(function), **INLINE | {"pipeline_class": GuardedPipeline})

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

    def hook(self, name: str) -> Any:
        """A compiled function (model, *nodes) that calls a hook or an observable, and names any fault in it."""
        method = self.rule.hooks.get(name, name)
        if name == "event" and self.rule.counters:
            return self.inline(counting(hook_caller(self.function(method), method, gives_number=True)))
        return hook_caller(self.function(method), method, gives_number=name not in ("event", "step"))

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
        """The kernel that `build` makes, callable from Python without the GIL. A fault in the rule is a RunError."""
        name = f"{build.__name__}_{self.spec.digest}"
        with _lock:
            if name not in _entries:
                for method in self.rule.functions:
                    allow_method(method)
                # Numba caches no closure over compiled functions. A global is fine, under a name of its own.
                forward = FunctionType(_forward.__code__, {"__name__": __name__, "_kernel": build(self)})
                forward.__qualname__ = name
                _entries[name] = compiled_once(forward)
        return explained(self._name_node)(_entries[name].__call__)
