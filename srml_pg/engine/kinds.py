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
    white_space: str = "preserve"
    """As XSD's facet: `preserve`, `replace` or `collapse`."""
    any_zone: bool = False
    """A timestamp keeps or lacks its zone as it comes, as `xsd:dateTime` does."""


class CannotCompute(Exception):
    """A rule has no value for this data. The message names the cause and quotes no data."""


# Generated SQL reports these too, so that both give the same message.
DIVISION_BY_ZERO = "division by zero"
NOT_FINITE = "NaN or infinity used as a number"
SEVERAL_VALUES = "several values where one is needed"
DOES_NOT_FIT = "the expected value does not fit the target"
OUT_OF_RANGE = "a date or time is out of range"
NOT_WHOLE = "a whole number is needed"

MAX_DIGITS = 500_000
"""The most significant digits of a computed number, and its greatest power of ten."""
MAX_TEXT = 10_000_000
"""The most characters of a text that a function builds."""
MAX_ITEMS = 5_000_000
"""The most items of a sequence that an expression builds."""

NUMBER_TOO_LONG = f"a number has more than {MAX_DIGITS:,} digits"
TEXT_TOO_LONG = f"a computed text has more than {MAX_TEXT:,} characters"
TOO_MANY_ITEMS = f"a sequence has more than {MAX_ITEMS:,} items"
NOT_A_NODE = "a value is used where an element, row or column is needed"
BAD_PATTERN = "the pattern or its flags are not valid"


def mismatch(found: Kind, wanted: Kind) -> str:
    """The cause for a value that cannot be read as the kind that it meets."""
    return f"{Kind.TEXT if found is Kind.UNTYPED else found} cannot be read as a {wanted}"
