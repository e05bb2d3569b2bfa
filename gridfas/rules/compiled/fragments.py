"""Compile the parts of a kernel without making machine code of each.

Numba optimises and assembles every function that it compiles, and again inside each caller. A kernel nests
five deep, and only the outermost function is ever run, so our inner ones stop at LLVM's intermediate form. Such
an inner function is a *fragment*.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.cpu import CPUContext
from numba.extending import intrinsic


class _ForLinkingOnly(JITCodeLibrary):
    """A library of LLVM code that is neither optimised nor assembled, but only linked into its callers."""

    def _optimize_final_module(self) -> None:
        """Skip the optimisation, which the outermost caller does once for all its fragments."""
        pass

    def _finalize_final_module(self) -> None:
        """Mark the library as finished, without making machine code of it."""
        self._finalized = True


def _dummy_entry_point(*_: Any) -> object:
    """Return a new built-in method, to stand for the machine code that a fragment does not have.

    Numba files a compiled function under its entry point, which may be any built-in method that is new.
    """
    return object().__sizeof__


class _FragmentPipeline(compiler.Compiler):
    """Numba's usual compiler, made to stop before machine code."""

    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        library = _ForLinkingOnly(target.codegen(), "fragment")
        fragment_target = target.subtarget(get_executable=_dummy_entry_point)
        super().__init__(typing, fragment_target, library, *rest)


# These methods are private to Numba. Without them, compiling is only slower.
_PRIVATE_METHODS = (
    (JITCodeLibrary, "_optimize_final_module"),
    (JITCodeLibrary, "_finalize_final_module"),
    (CPUContext, "get_executable"),
)
_CAN_MAKE_FRAGMENTS = all(hasattr(cls, name) for cls, name in _PRIVATE_METHODS)
PIPELINE = _FragmentPipeline if _CAN_MAKE_FRAGMENTS else compiler.Compiler

INLINE = {
    "_nrt": False,
    "forceinline": True,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "pipeline_class": PIPELINE,
}
"""Numba's options for a function that only compiled code calls."""


@intrinsic
def stand_apart(_: Any) -> Any:
    """Keep the calling fragment a function of its own, and promise that no array that it writes overlaps another.

    Its loops then have the registers to themselves, and are vectorised with no test for overlap.
    """

    def emit(_context: Any, builder: Any, *_: Any) -> None:
        """Mark the function that is being built as never inlined, and each of its pointers as not aliased."""
        builder.function.attributes.discard("alwaysinline")
        builder.function.attributes.add("noinline")
        for argument in builder.function.args:
            if isinstance(argument.type, ir.PointerType):
                argument.add_attribute("noalias")

    return types.void(), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch `array[index]` into the cache. The index need not be inside the array."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        """Emit a call of LLVM's prefetch on the item's address."""
        data = context.make_helper(builder, array, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        int32 = cgutils.int32_t
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for_reading = int32(0)
        into_every_level = int32(3)
        as_data = int32(1)
        builder.call(function, [address, for_reading, into_every_level, as_data])

    return types.void(array, types.int64), emit
