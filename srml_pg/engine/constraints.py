"""The few kinds of check that XSD's types and facets come down to.

They are plain data: `holds` says what each means, and the SQL generator mirrors it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from srml_pg.engine.cancellation import tick
from srml_pg.engine.comparisons import TESTS
from srml_pg.engine.decimals import digits_of
from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.lexical import Span, value_of
from srml_pg.engine.pattern_matcher import matches
from srml_pg.engine.values import Moment, Value, normalize_space, spell


@dataclass(frozen=True)
class Reading:
    """The value's spelling, with white space normalized, then perhaps read as a built-in type."""

    white_space: str = "preserve"
    builtin: str | None = None
    """As for `lexical.value_of`. An earlier constraint has checked the lexical form."""
    padded: bool = False
    """A number is spelled with all the places that it is stored with, as in 12.50."""


@dataclass(frozen=True)
class Constraint:
    message: str
    """What is required. It quotes the XSD, and never the value."""
    reading: Reading | None
    """What is checked, where that is not the column's value itself."""

    def holds(self, subject: Any) -> bool:
        raise NotImplementedError


@dataclass(frozen=True)
class Finite(Constraint):
    """A number, date or timestamp is neither NaN nor infinite."""

    def holds(self, subject: Decimal | Moment) -> bool:
        return subject.finite if isinstance(subject, Moment) else subject.is_finite()


@dataclass(frozen=True)
class Bound(Constraint):
    """`subject op bound`, where `op` is `lt`, `le`, `gt` or `ge`. NaN is within no bound."""

    op: str
    bound: Value | Span

    def holds(self, subject: Value | Span) -> bool:
        left, right = _key(subject), _key(self.bound)
        if isinstance(left, tuple) and isinstance(right, tuple) and left != right:
            # Durations are ordered only where every start date gives the same strict order.
            return all(map(TESTS["lt" if self.op in ("lt", "le") else "gt"], left, right))
        return left is not None and right is not None and TESTS[self.op](left, right)


@dataclass(frozen=True)
class OneOf(Constraint):
    """Equal to one of the values, which are of the subject's kind. NaN equals NaN."""

    values: tuple[Value | Span, ...]

    def holds(self, subject: Value | Span) -> bool:
        return _key(subject) in map(_key, self.values)


@dataclass(frozen=True)
class Length(Constraint):
    """`length op limit` for a text, where `op` is `eq`, `le` or `ge`."""

    op: str
    limit: int
    unit: str = "characters"
    """Or `items`, between single spaces; or `base64`, the octets that the text encodes."""

    def holds(self, subject: str) -> bool:
        length = len(subject)
        if self.unit == "items":
            length = subject.count(" ") + 1 if subject else 0
        elif self.unit == "base64":
            length = (length - subject.count(" ") - subject.count("=")) * 3 // 4
        return TESTS[self.op](length, self.limit)


@dataclass(frozen=True)
class Digits(Constraint):
    """A finite number needs at most `limit` digits: after the point, or with `total` in all.

    Zeros that lead the whole part or trail the fraction do not count, so 0.050 needs two.
    """

    limit: int
    total: bool

    def holds(self, subject: Decimal) -> bool:
        before, after = digits_of(subject)
        return after + (before if self.total else 0) <= self.limit


@dataclass(frozen=True)
class Matches(Constraint):
    """A text matches one of the XSD patterns."""

    patterns: tuple[str, ...]

    def holds(self, subject: str) -> bool:
        return any(matches(subject, pattern, xsd=True) for pattern in self.patterns)


@dataclass(frozen=True)
class EachItem(Constraint):
    """Every item of a text, between single spaces, keeps the constraints."""

    constraints: tuple[Constraint, ...]

    def holds(self, subject: str) -> bool:
        start = 0
        while start < len(subject):
            tick()
            end = subject.find(" ", start) % (len(subject) + 1)
            if first_broken(self.constraints, subject[start:end]):
                return False
            start = end + 1
        return True


@dataclass(frozen=True)
class AnyOf(Constraint):
    """The value keeps all the constraints of some member of a union."""

    members: tuple[tuple[Constraint, ...], ...]

    def holds(self, subject: Value) -> bool:
        return any(first_broken(member, subject) is None for member in self.members)


def first_broken(constraints: Iterable[Constraint], value: Value) -> Constraint | None:
    """The first constraint that a value breaks. Each may presume that the earlier ones hold."""
    for constraint in constraints:
        tick()
        subject: Value | Span = value
        if reading := constraint.reading:
            subject = normalize_space(spell(value), reading.white_space)
            if reading.padded and isinstance(value, Decimal):
                subject = f"{value or value.copy_abs():f}"
            if reading.builtin:
                try:
                    subject = value_of(subject, reading.builtin)
                except CannotCompute:  # Well formed, but past the limits of numbers or years.
                    return constraint
        if not constraint.holds(subject):
            return constraint
    return None


def _key(value: Value | Span) -> object:
    if isinstance(value, Moment):
        return value.micros
    return None if isinstance(value, Decimal) and value.is_nan() else value
