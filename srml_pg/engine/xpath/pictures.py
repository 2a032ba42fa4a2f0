"""`format-number`, with the default symbols."""

from __future__ import annotations

import math
import re
from decimal import ROUND_HALF_EVEN, Decimal
from itertools import pairwise

from srml_pg.engine.decimals import WIDE
from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.xpath.casts import Atom, shortest

_PICTURE = r"([^#0.,]*+)([#,]*+[0,]*+)(?:\.(0*+#*+))?([^#0.,]*+)"
_LONGEST = 1000


def format_number(number: Atom | None, picture: str) -> str:
    halves = [re.fullmatch(_PICTURE, half) for half in picture[:_LONGEST].split(";")]
    parts = [half.groups("") for half in halves if half and (half[2] or half[3])]
    if len(parts) != len(halves) or len(parts) > 2 or len(picture) > _LONGEST:
        raise CannotCompute("the picture of format-number is not valid")
    if number is None or number != number:
        return "NaN"
    is_float = isinstance(number, float)
    negative = math.copysign(1, number) < 0 if is_float else number < 0
    before, whole, fraction, after = parts[-1 if negative else 0]
    before = "-" * (negative and len(parts) == 1) + before
    if is_float and math.isinf(number):
        return f"{before}Infinity{after}"
    size = (shortest(number) if is_float else Decimal(number)).copy_abs()
    size = WIDE.scaleb(size, 2 if "%" in before + after else 3 if "\u2030" in before + after else 0)
    rounded = size.quantize(Decimal((0, (1,), -len(fraction))), ROUND_HALF_EVEN, WIDE)
    digits, _, places = f"{rounded:f}".partition(".")
    digits = digits.lstrip("0").zfill(whole.count("0"))
    places = places.rstrip("0").ljust(fraction.count("0"), "0")
    if not (digits or places):
        digits, places = ("", "0") if fraction and not whole.count("0") else ("0", "")
    return before + _grouped(digits, whole) + (f".{places}" if places else "") + after


def _grouped(digits: str, picture: str) -> str:
    marks = [len(picture[n:].replace(",", "")) for n, char in enumerate(picture) if char == ","]
    step = marks[-1] if marks else 0
    if step and marks == list(range(step * len(marks), 0, -step)):  # Even groups go on leftwards.
        marks = list(range(step, len(digits), step))
    cuts = sorted({0, len(digits), *(max(len(digits) - mark, 0) for mark in marks)})
    return ",".join(digits[start:end] for start, end in pairwise(cuts))
