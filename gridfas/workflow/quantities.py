"""Read durations and bandwidths, which a user may give as numbers or as text with a unit."""

import math
import numbers
import re
from typing import Annotated

from pydantic import BeforeValidator

from gridfas.common.settings import shown

SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,  # the micro sign
    "μs": 1e-6,  # the Greek letter
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_SCALE_OF_PREFIX = {"": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_UNITS_IN_A_BYTE = {"B/s": 1, "bit/s": 8, "bps": 8}
_BYTES_PER_SECOND = {
    f"{prefix}{unit}": scale / units_in_a_byte
    for prefix, scale in _SCALE_OF_PREFIX.items()
    for unit, units_in_a_byte in _UNITS_IN_A_BYTE.items()
}
_QUANTITY = re.compile(r"\s*(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(?P<unit>\S*)\s*")


def seconds(value: object) -> float:
    """Read a duration, which is a number or text with a unit. Raises ValueError if it is neither."""
    return _quantity(value, SECONDS, expected='a number of seconds, or a time such as "250ms", "2s", "5min" or "1h"')


def bytes_per_second(value: object) -> float:
    """Read a bandwidth, which is a number or text with a unit. Raises ValueError if it is neither, or is 0."""
    rate = _quantity(value, _BYTES_PER_SECOND, expected='bytes a second, or a rate such as "10MB/s" or "100Mbit/s"')
    if rate == 0:
        raise ValueError("must be above 0, or no data would ever arrive")
    return rate


def _quantity(value: object, units: dict[str, float], expected: str) -> float:
    """Return an amount in the base unit. Raises ValueError, which says what is `expected`, for any other value."""
    amount = None
    if isinstance(value, str):
        amount = _parse(value, units)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        amount = float(value)
    if amount is None:
        raise ValueError(f"must be {expected}, not {shown(value)}")
    if not 0 <= amount < math.inf:
        raise ValueError(f"must be finite and not negative, not {shown(value)}")
    return amount


def _parse(text: str, units: dict[str, float]) -> float | None:
    """Return the amount in a text such as "250ms", or None if it is not a number with one of `units` or no unit."""
    match = _QUANTITY.fullmatch(text)
    if not match:
        return None
    number = float(match["number"])
    unit = match["unit"]
    if not unit:
        return number
    if unit not in units:
        return None
    return number * units[unit]


Duration = Annotated[float, BeforeValidator(seconds)]
Bandwidth = Annotated[float, BeforeValidator(bytes_per_second)]
