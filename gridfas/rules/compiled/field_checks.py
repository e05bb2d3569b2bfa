"""Emit the instructions that test whether a field can hold a value, and word the problem if it cannot."""

from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from gridfas.common.settings import shown
from gridfas.rules.compiled.faults import I64
from gridfas.rules.rule import FieldSpec

_DOUBLE = ir.DoubleType()


def is_not_finite(builder: Any, value: Any) -> Any:
    """Emit a test of whether a float is NaN or infinite."""
    difference = builder.fsub(value, value)  # NaN for both, and 0 for any other float
    return builder.fcmp_unordered("uno", difference, value.type(0.0))


def not_finite_problem(field: FieldSpec) -> str:
    """Word the problem with a value that `is_not_finite`."""
    problem = f"sets {field.name} to {{0}} {{where}}, but a field must never be NaN or infinite."
    if field.dtype.itemsize < 8:
        problem += f" A {field.dtype} ends at {np.finfo(field.dtype).max:.3g}."
    return problem


def range_problem(field: FieldSpec) -> str:
    """Word the problem with a value that `is_out_of_range`."""
    start = f"sets {field.name} to {{0}} {{where}}, which"
    if field.has_limits:
        return f"{start} is not among its declared values, {{1}} to {{2}}."
    if field.values:
        first_values = shown(list(field.values[:99])).strip("[]")
        return f"{start} is not among its declared values: {first_values}."
    limits = np.iinfo(field.dtype)
    return f"{start} does not fit its type: {field.dtype} holds {limits.min} to {limits.max}. Declare a wider one."


def _allowed_runs(field: FieldSpec) -> list[tuple[int, int]]:
    """List the first and the last of each run of consecutive whole numbers that a field may hold."""
    if not field.values:
        limits = np.iinfo(field.dtype)
        return [(limits.min, limits.max)]
    if isinstance(field.values, range):
        return [field.ends]
    values = set(field.values)
    firsts = sorted(value for value in values if value - 1 not in values)
    lasts = sorted(value for value in values if value + 1 not in values)
    return list(zip(firsts, lasts, strict=True))


def _is_outside(builder: Any, whole: Any, low: Any, high: Any) -> Any:
    """Emit a test of whether an integer is below `low` or above `high`."""
    # One comparison does for both, since a negative difference is a huge unsigned number.
    return builder.icmp_unsigned(">", builder.sub(whole, low), builder.sub(high, low))


def is_beyond_integers(builder: Any, real: Any) -> Any:
    """Emit a test of whether a double is NaN, or too large for 64 bits. Converting it would give any number."""
    too_low = builder.fcmp_unordered("<", real, _DOUBLE(-(2.0**63)))
    too_high = builder.fcmp_unordered(">=", real, _DOUBLE(2.0**63))
    return builder.or_(too_low, too_high)


def is_out_of_range(builder: Any, field: FieldSpec, value: Any, limits: list[Any]) -> Any:
    """Emit a test of whether a 64-bit `value` breaks a field's integer type or its declared values.

    `limits` are the first and last declared value, for a field whose parameters set them.
    """
    if field.dtype.kind == "f":
        convertible = builder.select(is_beyond_integers(builder, value), _DOUBLE(0.0), value)
        whole = builder.fptosi(convertible, I64)
        is_not_whole = builder.fcmp_unordered("!=", builder.sitofp(whole, _DOUBLE), value)
    else:
        whole = value
        is_not_whole = cgutils.false_bit
    if field.has_limits:
        is_outside = _is_outside(builder, whole, *limits)
    else:
        misses = (_is_outside(builder, whole, I64(first), I64(last)) for first, last in _allowed_runs(field))
        is_outside = reduce(builder.and_, misses)
    return builder.or_(is_not_whole, is_outside)
