"""Compute exp and log from plain IEEE operations, so that they give the same bits on every machine.

The C library's versions differ in the last place between platforms. These run as they are in Python
and compile, vectorised, inside a rule.
"""

import math
import struct

_LN2 = 0.6931471805599453
_LOG2_E = 1.4426950408889634
_LN2_HIGH = 0.6931471803691238  # ends in 21 zero bits, so that multiples of it are exact
_LN2_LOW = 1.9082149292705877e-10  # the rest of ln 2

_BITS_OF_ONE = 0x3FF0000000000000
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
_BITS_OF_2_TO_52 = 0x4330000000000000
_MANTISSA_MASK = 0xFFFFFFFFFFFFF
_EXPONENT_MASK = 0x7FF
_EXPONENT_BIAS = 1023
_LEAST_NORMAL = 2.0**-1022


def as_bits(x: float) -> int:
    """Return a float's 64 bits, as a signed integer."""
    return int(struct.unpack("<q", struct.pack("<d", x))[0])


def as_float(bits: int) -> float:
    """Return the float that has these 64 bits."""
    return float(struct.unpack("<d", struct.pack("<q", bits))[0])


def log_of_normal(x: float) -> float:
    """Return ln x, without a branch. x must be positive and finite, and not a subnormal float."""
    # Split x into 2^exponent times a mantissa between √½ and √2.
    bits = as_bits(x) + (_BITS_OF_ONE - _BITS_OF_ROOT_HALF)
    biased_exponent = (bits >> 52) & _EXPONENT_MASK
    # Adding 2⁵² as bits converts the exponent without an instruction that only AVX-512 has.
    exponent = as_float(biased_exponent | _BITS_OF_2_TO_52) - (2.0**52 + _EXPONENT_BIAS)
    mantissa = as_float((bits & _MANTISSA_MASK) + _BITS_OF_ROOT_HALF)

    # ln mantissa = 2 (s + s³/3 + s⁵/5 + ...). The odd and the even powers of z are summed apart.
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    w = z * z
    odd = 2 / 3 + w * (2 / 7 + w * (2 / 11 + w * (2 / 15 + w * (2 / 19))))
    even = 2 / 5 + w * (2 / 9 + w * (2 / 13 + w * (2 / 17)))
    return exponent * _LN2 + s * (2.0 + (z * odd + w * even))


def log(x: float) -> float:
    """Return the natural logarithm, with the same bits on every machine. Use it in a rule in place of `math.log`.

    Args:
        x: One number, not an array.

    Returns:
        ln x, within 4 units in the last place. It is -inf at 0, and NaN below.

    Examples:
        >>> gridfas.log(2.0)
        0.6931471805599453
    """
    x = float(x)
    if x >= _LEAST_NORMAL:
        if x < math.inf:
            return log_of_normal(x)
        return x
    if x > 0.0:  # a subnormal float, which is scaled up to a normal one
        return log_of_normal(x * 2.0**54) - 54 * _LN2
    if x == 0.0:
        return -math.inf
    return math.nan


def exp(x: float) -> float:
    """Return the exponential, with the same bits on every machine. Use it in a rule in place of `math.exp`.

    Args:
        x: One number, not an array.

    Returns:
        e to the power x, within 2 units in the last place. It is inf on overflow.

    Examples:
        >>> round(gridfas.exp(-1.0), 12)
        0.367879441171
    """
    x = float(x)
    if x != x:  # NaN
        return x
    x = min(max(x, -800.0), 800.0)

    # e^x = 2^doublings · e^r, where r is small enough for a Taylor series.
    doublings = math.floor(x * _LOG2_E + 0.5)
    r = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    tail = 1 / 40320 + r * (
        1 / 362880 + r * (1 / 3628800 + r * (1 / 39916800 + r * (1 / 479001600 + r * (1 / 6227020800))))
    )
    series = 1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * tail)))))
    exp_of_r = 1.0 + (r + r * r * series)

    # The power of 2 is made in two factors, so that each is a normal float.
    half = doublings >> 1
    first_factor = as_float((half + _EXPONENT_BIAS) << 52)
    second_factor = as_float((doublings - half + _EXPONENT_BIAS) << 52)
    return exp_of_r * first_factor * second_factor
