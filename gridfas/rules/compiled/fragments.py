"""Compile the parts of a kernel without making machine code of each.

Numba optimises and assembles every function that it compiles, and again inside each caller. A kernel nests
five deep, and only the outermost function is ever run, so our inner ones stop at LLVM's intermediate form.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.cpu import CPUContext
from numba.extending import intrinsic


class _ForLinkingOnly(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def _stand_in(*_: Any) -> Any:
    """Numba files a compiled function under its entry point, which may be any built-in method that is new."""
    return object().__sizeof__


class _FragmentPipeline(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, _library: Any, *rest: Any) -> None:
        library = _ForLinkingOnly(target.codegen(), "fragment")
        super().__init__(typing, target.subtarget(get_executable=_stand_in), library, *rest)


# These hooks are private to Numba. Without them, compiling is only slower.
_HOOKS = (
    (JITCodeLibrary, "_optimize_final_module"),
    (JITCodeLibrary, "_finalize_final_module"),
    (CPUContext, "get_executable"),
)
PIPELINE = _FragmentPipeline if all(hasattr(*hook) for hook in _HOOKS) else compiler.Compiler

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
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        item = builder.gep(context.make_helper(builder, array, args[0]).data, [args[1]])
        to_read_soon = [cgutils.int32_t(flag) for flag in (0, 3, 1)]
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(item, cgutils.voidptr_t), *to_read_soon])

    return types.void(array, types.int64), emit
