"""What a binary float keeps of a decimal number."""

from __future__ import annotations

import math
import struct
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Decimal

from srml_pg.engine.decimals import WIDE, context

# Bits of the significand, the power of two of the least step, and the power that overflows.
_FORMATS = {32: (24, -149, 128), 64: (53, -1074, 1024)}
_SAFE_DIGITS = {32: context(6, ROUND_FLOOR), 64: context(15, ROUND_FLOOR)}


def nearest_float(number: Decimal, bits: int) -> Decimal | None:
    """The float nearest to a finite number, in its shortest spelling. None past its range.

    The spelling is PostgreSQL's, which unlike `repr` is never a midpoint between two floats.
    """
    safe = _SAFE_DIGITS[bits]
    if not number or (-30 < number.adjusted() <= safe.prec and safe.plus(number) == number):
        return number
    if -10 < number.adjusted() < safe.prec and (short := _by_hardware(number, bits)):
        return short
    if abs(number.adjusted()) > 400:
        return None
    width, least, overflow = _FORMATS[bits]
    size = number.copy_abs()
    power = max(least, int(number.adjusted() * 3.3219) - width - 1)
    while (scaled := _times_two_to(size, -power)) >= 1 << width:
        power += 1
    significand = int(scaled.to_integral_value(ROUND_HALF_EVEN, WIDE))
    if significand == 1 << width:
        significand, power = significand // 2, power + 1
    if not significand or power + width > overflow:
        return None
    # Just below a power of two the floats stand twice as close.
    below = 1 if significand == 1 << (width - 1) and power > least else 2
    low, exact, high = (
        _times_two_to(Decimal(4 * significand + quarters), power - 2) for quarters in (-below, 0, 2)
    )
    return _shortest(low, exact, high, safe.prec if power > least else 1).copy_sign(number)


def _by_hardware(number: Decimal, bits: int) -> Decimal | None:
    """The quick way, for numbers too ordinary in size to be spelled as a midpoint."""
    double = float(number)
    if bits == 64:
        return Decimal(repr(double))
    # Rounding twice can go wrong only at a midpoint, and spelling only at a power of two.
    fraction = abs(math.frexp(double)[0]) * 2**24
    if fraction % 1 == 0.5 or round(fraction) in (2**23, 2**24):
        return None
    packed = struct.pack("f", double)
    (single,) = struct.unpack("f", packed)
    for text in (f"{single:.6g}", f"{single:.7g}", f"{single:.8g}"):
        if struct.pack("f", float(text)) == packed:
            return Decimal(text)
    return Decimal(f"{single:.9g}")


def _times_two_to(number: Decimal, power: int) -> Decimal:
    if power >= 0:
        return WIDE.multiply(number, 1 << power)
    return WIDE.scaleb(WIDE.multiply(number, 5**-power), power)


def _shortest(low: Decimal, exact: Decimal, high: Decimal, digits: int) -> Decimal:
    while True:
        last_place = Decimal((0, (1,), exact.adjusted() + 1 - digits))
        for rounding in (ROUND_HALF_EVEN, ROUND_CEILING):
            candidate = exact.quantize(last_place, rounding, WIDE)
            if low < candidate < high:
                return candidate
        digits += 1
