"""The types of values, and the causes for which a rule cannot be computed."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum


class Kind(StrEnum):
    UNTYPED = "untyped"
    TEXT = "text"
    NUMBER = "number"
    BOOLEAN = "boolean"
    UUID = "uuid"
    DATE = "date"
    TIMESTAMP = "timestamp"
    TIMESTAMPTZ = "timestamptz"
    TIME = "time"


@dataclass(frozen=True)
class ValueType:
    """What a column or a declared node can store."""

    kind: Kind
    scale: int | None = None
    """Decimal places that a number, or the seconds of a time, are rounded to. May be negative."""
    precision: int | None = None
    """As in `numeric(precision, scale)`."""
    bounds: tuple[int, int] | None = None
    """The least and the greatest value of a machine integer."""
    float_bits: int | None = None
    """32 or 64, for a binary float."""
    length: int | None = None
    """The most characters of a text."""
    padded: bool = False
    """Trailing blanks mean nothing, as in `char(n)`."""
    labels: tuple[str, ...] | None = None
    """The only texts that an enum can store."""


class CannotCompute(Exception):
    """A rule has no value for this data. The message names the cause and quotes no data."""


# Generated SQL reports these too, so that both give the same message.
DIVISION_BY_ZERO = "division by zero"
NOT_FINITE = "NaN or infinity used as a number"
SEVERAL_VALUES = "several values where one is needed"
DOES_NOT_FIT = "the expected value does not fit the target"
OUT_OF_RANGE = "a date or time is out of range"
NOT_WHOLE = "a whole number is needed"


def mismatch(found: Kind, wanted: Kind) -> str:
    """The cause for a value that cannot be read as the kind that it meets."""
    return f"{Kind.TEXT if found is Kind.UNTYPED else found} cannot be read as a {wanted}"
