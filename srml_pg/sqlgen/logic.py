"""Small pieces of SQL that simplify themselves.

Everything built here is closed: it can be an operand without further brackets. Conditions may
be NULL, which counts as false everywhere.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from decimal import Decimal

TRUE = "true"
FALSE = "false"
NULL = "NULL"

_OPPOSITES = {
    " IS TRUE)": " IS NOT TRUE)",
    " IS NOT TRUE)": " IS TRUE)",
    " IS NULL)": " IS NOT NULL)",
    " IS NOT NULL)": " IS NULL)",
}


class Unsupported(Exception):
    """A rule has no exact translation into SQL. The message says why."""


def infix(left: str, operator: str, right: str) -> str:
    return f"({left} {operator} {right})"


def all_of(*conditions: str) -> str:
    return _joined(conditions, "AND", neutral=TRUE, decisive=FALSE)


def any_of(*conditions: str) -> str:
    return _joined(conditions, "OR", neutral=FALSE, decisive=TRUE)


def _joined(conditions: Iterable[str], word: str, *, neutral: str, decisive: str) -> str:
    kept = [condition for condition in dict.fromkeys(conditions) if condition != neutral]
    if decisive in kept:
        return decisive
    if len(kept) < 2:
        return kept[0] if kept else neutral
    return "(" + f" {word} ".join(kept) + ")"


def is_true(condition: str) -> str:
    """`condition`, never NULL."""
    return condition if _is_definite(condition) else f"({condition} IS TRUE)"


def untrue(condition: str) -> str:
    """The opposite of `condition`, never NULL."""
    for test, opposite in _OPPOSITES.items():
        if condition.endswith(test):
            return condition.removesuffix(test) + opposite
    return {TRUE: FALSE, FALSE: TRUE}.get(condition, f"({condition} IS NOT TRUE)")


def _is_definite(condition: str) -> bool:
    # Being closed, an AND or an OR ends in one more bracket than its last operand does.
    return condition in (TRUE, FALSE) or condition.endswith(tuple(_OPPOSITES))


def case(arms: Iterable[tuple[str, str]], otherwise: str = NULL) -> str:
    """The result of the first arm whose condition is true. Later arms are not evaluated."""
    kept: list[tuple[str, str]] = []
    for condition, result in arms:
        if condition == TRUE:
            otherwise = result
            break
        if condition != FALSE:
            kept.append((condition, result))
    while kept and kept[-1][1] == otherwise:
        kept.pop()
    if not kept:
        return otherwise
    body = " ".join(f"WHEN {condition} THEN {result}" for condition, result in kept)
    if otherwise.startswith("CASE WHEN ") and otherwise.endswith(" END"):
        return f"CASE {body} {otherwise.removeprefix('CASE ')}"
    return f"CASE {body} END" if otherwise == NULL else f"CASE {body} ELSE {otherwise} END"


def pick(condition: str, then: str, otherwise: str = NULL) -> str:
    return case([(condition, then)], otherwise)


def either(condition: str, then: str, otherwise: str) -> str:
    """`pick` between two conditions that are safe to evaluate. It is NULL only if they are."""
    if then == otherwise:
        return then
    if otherwise in (TRUE, FALSE):
        return (
            any_of(untrue(condition), then)
            if otherwise == TRUE
            else all_of(is_true(condition), then)
        )
    if then in (TRUE, FALSE):
        return (
            any_of(is_true(condition), otherwise)
            if then == TRUE
            else all_of(untrue(condition), otherwise)
        )
    return pick(condition, then, otherwise)


def number(value: Decimal | int) -> str:
    """A finite constant. A whole number of up to 18 digits is a machine integer."""
    sign, digits, exponent = Decimal(value).as_tuple()
    assert isinstance(exponent, int)
    mantissa = "".join(map(str, digits)).rstrip("0")
    if not mantissa:
        return "0"
    exponent += len(digits) - len(mantissa)
    if exponent < -8 or (exponent > 0 and len(mantissa) + exponent > 18):
        text = f"{mantissa}e{exponent}"
    else:
        text = format(Decimal(f"{mantissa}e{exponent}"), "f")
    return f"(-{text})" if sign else text


def as_text(sql: str) -> str:
    return sql if sql.endswith("::text") else f"{sql}::text"


def by_code_point(text: str) -> str:
    """`text` under the collation that orders and matches it as Python does."""
    return f'({text} COLLATE "C")'


def one_of(value: str, options: Sequence[str]) -> str:
    """IN, written so that its operator can be qualified."""
    if len(options) < 2:
        return infix(value, "=", options[0]) if options else FALSE
    return infix(value, "=", f"ANY (ARRAY[{', '.join(options)}])")


def none_of(value: str, options: Sequence[str]) -> str:
    return infix(value, "<>", f"ALL (ARRAY[{', '.join(options)}])") if options else TRUE
