"""exp and log from plain IEEE operations, so that they give the same bits on every machine.

The C library's versions differ in the last place between platforms. These run as they are in Python
and compile, vectorised, inside a rule.
"""

import math
import struct

_LN2_HIGH = 0.6931471803691238  # ends in 21 zero bits, so that multiples of it are exact
_LN2_LOW = 1.9082149292705877e-10
_ONE = 0x3FF0000000000000
_ROOT_HALF = 0x3FE6A09E667F3BCD


def as_bits(x: float) -> int:
    """A float's 64 bits, as a signed integer."""
    return int(struct.unpack("<q", struct.pack("<d", x))[0])


def as_float(bits: int) -> float:
    """The float that has these 64 bits."""
    return float(struct.unpack("<d", struct.pack("<q", bits))[0])


def log_of_normal(x: float) -> float:
    """ln x for a positive, finite, normal x, without a branch."""
    bits = as_bits(x) + (_ONE - _ROOT_HALF)
    # Adding 2⁵² as bits converts the exponent without an instruction that only AVX-512 has.
    exponent = as_float((bits >> 52 & 0x7FF) | 0x4330000000000000) - (2.0**52 + 1023)
    mantissa = as_float((bits & 0xFFFFFFFFFFFFF) + _ROOT_HALF)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    w = z * z
    odd = 2 / 3 + w * (2 / 7 + w * (2 / 11 + w * (2 / 15 + w * (2 / 19))))
    even = 2 / 5 + w * (2 / 9 + w * (2 / 13 + w * (2 / 17)))
    return exponent * 0.6931471805599453 + s * (2.0 + (z * odd + w * even))


def log(x: float) -> float:
    """The natural logarithm, with the same bits on every machine. Use it in a rule in place of `math.log`.

    Args:
        x: One number, not an array.

    Returns:
        ln x, within 4 units in the last place. It is -inf at 0, and NaN below.

    Examples:
        >>> gridfas.log(2.0)
        0.6931471805599453
    """
    x = float(x)
    if x >= 2.0**-1022:
        return log_of_normal(x) if x < math.inf else x
    if x > 0.0:
        return log_of_normal(x * 2.0**54) - 54 * 0.6931471805599453
    return -math.inf if x == 0.0 else math.nan


def exp(x: float) -> float:
    """The exponential, with the same bits on every machine. Use it in a rule in place of `math.exp`.

    Args:
        x: One number, not an array.

    Returns:
        e to the power x, within 2 units in the last place. It is inf on overflow.

    Examples:
        >>> round(gridfas.exp(-1.0), 12)
        0.367879441171
    """
    x = float(x)
    if x != x:
        return x
    x = min(max(x, -800.0), 800.0)
    doublings = math.floor(x * 1.4426950408889634 + 0.5)
    r = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    tail = 1 / 40320 + r * (
        1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600 + r * (1 / 6227020800))))
    )
    series = 1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * tail)))))
    half = doublings >> 1  # two factors, so that each is a normal number
    return (1.0 + (r + r * r * series)) * as_float(half + 1023 << 52) * as_float(doublings - half + 1023 << 52)
