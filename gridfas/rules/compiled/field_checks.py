"""The instructions that test whether a field can hold a value."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir

from gridfas.common.settings import shown
from gridfas.rules.compiled.faults import I64
from gridfas.rules.rule import FieldSpec

_DOUBLE = ir.DoubleType()


def is_not_finite(builder: Any, value: Any) -> Any:
    """Whether a float is NaN or infinite."""
    return builder.fcmp_unordered("uno", builder.fsub(value, value), value.type(0.0))


def not_finite_problem(field: FieldSpec) -> str:
    """What to say of a value that `is_not_finite`."""
    too_large = f" A {field.dtype} ends at {np.finfo(field.dtype).max:.3g}." if field.dtype.itemsize < 8 else ""
    return f"sets {field.name} to {{0}} {{where}}, but a field must never be NaN or infinite.{too_large}"


def range_problem(field: FieldSpec) -> str:
    """What to say of a value that `is_out_of_range`."""
    start = f"sets {field.name} to {{0}} {{where}}, which"
    if field.has_limits:
        return f"{start} is not among its declared values, {{1}} to {{2}}."
    if field.values:
        return f"{start} is not among its declared values: {shown(list(field.values[:99])).strip('[]')}."
    limits = np.iinfo(field.dtype)
    return f"{start} does not fit its type: {field.dtype} holds {limits.min} to {limits.max}. Declare a wider one."


def _runs(values: list[int]) -> Iterator[tuple[int, int]]:
    """The first and last of each run of consecutive numbers."""
    breaks = [at for at in range(1, len(values)) if values[at] != values[at - 1] + 1]
    return ((values[first], values[stop - 1]) for first, stop in zip([0, *breaks], [*breaks, len(values)], strict=True))


def _is_outside(builder: Any, whole: Any, low: Any, high: Any) -> Any:
    return builder.icmp_unsigned(">", builder.sub(whole, low), builder.sub(high, low))


def is_beyond_integers(builder: Any, real: Any) -> Any:
    """Whether a double is NaN, or too large for 64 bits. Converting it would give an arbitrary number."""
    low, high = (builder.fcmp_unordered(way, real, _DOUBLE(end)) for way, end in (("<", -(2.0**63)), (">=", 2.0**63)))
    return builder.or_(low, high)


def is_out_of_range(builder: Any, field: FieldSpec, value: Any, limits: list[Any]) -> Any:
    """Whether a 64-bit `value` breaks an integer type or the declared values.

    `limits` are the first and last declared value, for a field whose parameters set them.
    """
    unfit, whole = ir.IntType(1)(0), value
    if field.dtype.kind == "f":
        whole = builder.fptosi(builder.select(is_beyond_integers(builder, value), _DOUBLE(0.0), value), I64)
        unfit = builder.fcmp_unordered("!=", builder.sitofp(whole, _DOUBLE), value)
    if field.has_limits:
        return builder.or_(unfit, _is_outside(builder, whole, *limits))
    if field.values:
        runs = [field.ends] if isinstance(field.values, range) else list(_runs(sorted(set(field.values))))
    else:
        runs = [(np.iinfo(field.dtype).min, np.iinfo(field.dtype).max)]
    misses = (_is_outside(builder, whole, I64(first), I64(last)) for first, last in runs)
    return builder.or_(unfit, reduce(builder.and_, misses))
