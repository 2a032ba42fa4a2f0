"""XSD's order of durations, as `engine.lexical` has it."""

from __future__ import annotations

from functools import reduce

from srml_pg.engine.lexical import Span
from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.comparisons import OPERATORS
from srml_pg.sqlgen.logic import FALSE, all_of, any_of, infix, number, pick

_STARTS = ((1696, 9), (1697, 2), (1903, 3), (1903, 7))
_LONGEST = 1000
_MONTHS = {"([0-9]+)Y": 12, "^[^T]*[PY]([0-9]+)M": 1}
_SECONDS = {
    "([0-9]+)D": 86_400,
    "([0-9]+)H": 3600,
    "T(?:.*H)?([0-9]+)M": 60,
    "([0-9]+[.]?[0-9]*|[.][0-9]+)S": 1,
}


def duration_is(text: str, op: str, limit: Span) -> str:
    """Compares a duration with `limit` from all four of XSD's start dates. Safe on any text."""
    ends = list(zip(_spans(text), map(number, limit), strict=True))
    ways = {"le": ("lt", "eq"), "ge": ("gt", "eq")}.get(op, (op,))
    tests = (all_of(*(infix(a, OPERATORS[way], b) for a, b in ends)) for way in ways)
    return pick(infix(f"length({text})", "<=", str(_LONGEST)), any_of(*tests), FALSE)


def _spans(text: str) -> list[str]:
    sign = pick(f"starts_with({text}, '-')", number(-1), "1")
    months, seconds = (infix(sign, "*", _total(text, parts)) for parts in (_MONTHS, _SECONDS))
    return [infix(infix(_days(months, *start), "*", "86400"), "+", seconds) for start in _STARTS]


def _total(text: str, parts: dict[str, int]) -> str:
    amounts = (
        infix(f"COALESCE(substring({text}, {literal(pattern)})::numeric, 0)", "*", str(weight))
        for pattern, weight in parts.items()
    )
    return reduce(lambda a, b: infix(a, "+", b), amounts)


def _days(months: str, year: int, month: int) -> str:
    """From the first of a month to `months` later. The calendar repeats every 4800 months."""
    cycles = infix(f"div({months}, 4800)", "*", "146097")
    start = f"'{year:04}-{month:02}-01'::date"
    rest = infix(f"{infix(months, '%', '4800')}::float8", "*", "'1 month'::interval")
    return infix(cycles, "+", infix(f"{infix(start, '+', rest)}::date", "-", start))
