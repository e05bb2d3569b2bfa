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
from gridfas.rules.compiled import (  # noqa: F401 (they register the node's behaviour with Numba)
    node_assignment,
    node_attributes,
    node_methods,
)
from gridfas.rules.compiled.cache import compiled_once, kernels_digest
from gridfas.rules.compiled.counters import Counters, counting
from gridfas.rules.compiled.faults import NodeNamer, explained
from gridfas.rules.compiled.fragments import INLINE
from gridfas.rules.compiled.guards import GuardedPipeline
from gridfas.rules.compiled.hooks import hook_caller
from gridfas.rules.compiled.model_type import COUNTERS_SLOT, ModelType, allow_method
from gridfas.rules.compiled.node_type import KernelSpec, Topology
from gridfas.rules.digest import compiled_digest
from gridfas.rules.functions import is_helper, rebuild
from gridfas.rules.rule import Rule

_entries: dict[str, Any] = {}  # every kernel that this process has compiled, by name
_lock = threading.RLock()


def _forward(*args: Any) -> Any:
    """Call the global `_kernel`. `Compiler.entry` makes a copy of this function for each kernel, and binds that."""
    return _kernel(*args)  # type: ignore[name-defined]  # noqa: F821


def _kernel_digest(rule: Rule, topology: Topology, defers_checks: bool) -> str:
    """Return a digest of all that a kernel's machine code depends on. Of a number or an array, that is its type."""
    constants = []
    for name, value in rule.constants.items():
        compiled_in = value if isinstance(value, str) else str(numba.typeof(value))
        constants.append((name, compiled_in))
    facts = (kernels_digest(), compiled_digest(rule), constants, topology, defers_checks)
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _limits(rule: Rule) -> tuple[int, ...]:
    """Return the least and the greatest value of each field that has limits, one field after another, and then 0."""
    limits: list[int] = []
    for field in rule.fields:
        if field.has_limits:
            limits += field.ends
    return (*limits, 0)  # never empty, so that it has one type


class Compiler:
    """Compiles one rule for one topology. Kernels are built from the functions that it gives.

    Args:
        rule: The rule.
        topology: How to get from a node to others.
        name_node: Names a node in the message about a fault.
        defers_checks: Whether a stencil only flags a value that a field cannot hold, so that its loops stay vectorised.

    Attributes:
        constants: What to pass to a kernel, which makes the rule's `self` of it: the rule's numbers and arrays, then
            its counters if it has any, and last the limits of its fields. Text is compiled in.
        slots: The place of each of those numbers and arrays in `constants`, by name.
        spec: All that is fixed at compile time.
    """

    def __init__(self, rule: Rule, topology: Topology, name_node: NodeNamer = str, defers_checks: bool = False) -> None:
        if numba.config.DISABLE_JIT:
            raise InputError("NUMBA_DISABLE_JIT is set, but a rule can only run compiled. Unset it.")
        self.rule = rule
        self._name_node = name_node

        passed = {name: value for name, value in rule.constants.items() if not isinstance(value, str)}
        for value in passed.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False  # or a rule could keep state there, out of every tile's sight
        self.slots = {name: slot for slot, name in enumerate(passed)}
        constants: list[object] = list(passed.values())
        if rule.counters:
            # Nothing reads these counts. `counting_into` replaces them.
            constants.append(tuple(Counters.between(np.zeros(0), len(rule.counters))))
        constants.append(_limits(rule))
        self.constants = tuple(constants)

        digest = _kernel_digest(rule, topology, defers_checks)
        self.spec = KernelSpec(digest, rule, topology, defers_checks)
        self._functions: dict[str, Any] = {}
        self._names_given = 0

    def counting_into(self, counters: Counters) -> "Compiler":
        """Return a copy whose `constants` make kernels count their events in `counters`. It compiles nothing anew."""
        constants = list(self.constants)
        constants[COUNTERS_SLOT] = tuple(counters)
        twin = copy(self)
        twin.constants = tuple(constants)
        return twin

    def _uniquely_named(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Give a function a name that no other has, and return it.

        Numba links by name, and cached code from another process must not meet a namesake here.
        """
        self._names_given += 1
        function.__qualname__ = f"{function.__name__}_{self._names_given}_{self.spec.digest}"
        return function

    def inline(self, function: Callable[..., Any]) -> Any:
        """Compile a function for other compiled functions to absorb."""
        return numba.njit(self._uniquely_named(function), **INLINE)

    def _guarded(self, function: FunctionType) -> Any:
        """Compile a user's function with run-time guards.

        Unlike `inline`, this also generates machine code, along with which Numba sets up what `print` needs.
        """
        options = INLINE | {"pipeline_class": GuardedPipeline}
        return numba.njit(self._uniquely_named(function), **options)

    def _compiled(self, value: object) -> Any:
        """Return what compiled code uses in place of a value that a rule names. A constant stays as it is."""
        if isinstance(value, SimpleNamespace):  # it stands for a user's module, and Numba reads only real ones
            module = ModuleType(f"{__name__}.{self.spec.digest}")
            for name, member in vars(value).items():
                setattr(module, name, self._compiled(member))
            return module
        if is_helper(value):
            return self._guarded(rebuild(value, self._compiled))
        return value

    def function(self, name: str) -> Any:
        """Return one of the rule's own methods, compiled along with its helpers."""
        if name not in self._functions:
            self._functions[name] = self._compiled(self.rule.functions[name])
        return self._functions[name]

    def hook(self, name: str) -> Any:
        """Return a compiled function (model, *nodes) that calls a hook or an observable, and names any fault in it."""
        method = self.rule.hooks.get(name, name)
        function = self.function(method)
        if name == "event" and self.rule.counters:
            event = hook_caller(function, method, gives_number=True)
            return self.inline(counting(event))
        return hook_caller(function, method, gives_number=name not in ("event", "step"))

    def model_maker(self) -> Any:
        """Return a compiled function that makes the rule's `self` of `constants`."""

        @intrinsic
        def make(_: Any, values: Any) -> Any:
            """Return the rule's `self`, given the tuple of its constants."""

            def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
                """Emit a struct whose one member is that tuple."""
                model = context.make_helper(builder, signature.return_type)
                model.values = args[0]
                return model._getvalue()

            model_type = ModelType(self, values)
            return model_type(values), emit

        return make

    def entry(self, build: Callable[["Compiler"], Any]) -> Any:
        """Return the kernel that `build` makes, as a function that Python can call, and that runs without the GIL.

        It is built once a process, and cached on disk. A fault in the rule comes out of it as a RunError.
        """
        name = f"{build.__name__}_{self.spec.digest}"
        with _lock:
            if name not in _entries:
                for method in self.rule.functions:
                    allow_method(method)
                # Numba caches no closure over compiled functions. A global is fine, under a name of its own.
                forward = FunctionType(_forward.__code__, {"__name__": __name__, "_kernel": build(self)})
                forward.__qualname__ = name
                _entries[name] = compiled_once(forward)
        explaining_faults = explained(self._name_node)
        return explaining_faults(_entries[name].__call__)
