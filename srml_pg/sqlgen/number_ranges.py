"""What is known beforehand of a number's size, so that most arithmetic needs no guard."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal

from srml_pg.sqlgen.logic import Unsupported

SURE_DIGITS = 1000
"""SQL computes with stored numbers of up to this many digits on either side of the point."""

# Within what `numeric` holds without an error or silent rounding, with room for a quotient.
_MAX_BITS = 400_000
_MAX_SCALE = 16_000

_TYPES = ("int2", "int4", "int8", "numeric")


@dataclass(frozen=True)
class Size:
    limit: int = 0
    """No finite value is further from zero."""
    scale: int = 0
    """No value has more decimal places."""
    type: str = "numeric"
    nan: bool = False
    infinite: bool = False
    unbounded: bool = False
    """`limit` and `scale` hold only once they have been checked."""

    def __post_init__(self) -> None:
        if self.limit.bit_length() > _MAX_BITS or self.scale > _MAX_SCALE:
            raise Unsupported("its numbers could be longer than PostgreSQL's numeric type allows")

    @staticmethod
    def of(value: Decimal) -> Size:
        """The size of a constant, as `logic.number` writes it."""
        if not value.is_finite():
            return Size(nan=value.is_nan(), infinite=value.is_infinite())
        if not value:
            return Size(type="int4")
        _, digits, exponent = value.as_tuple()
        assert isinstance(exponent, int)
        zeros = next(count for count, digit in enumerate(reversed(digits)) if digit)
        scale = max(-exponent - zeros, 0)
        limit = 10 ** min(value.adjusted() + 1, _MAX_BITS) if value.adjusted() > 17 else 0
        limit = limit or int(value.copy_abs()) + (scale > 0)
        return Size(limit, scale, "numeric" if scale or limit >= 10**18 else type_for(limit))

    @property
    def whole(self) -> bool:
        return self.type != "numeric"

    def either(self, other: Size) -> Size:
        return Size(
            max(self.limit, other.limit),
            max(self.scale, other.scale),
            wider(self.type, other.type),
            self.nan or other.nan,
            self.infinite or other.infinite,
            self.unbounded or other.unbounded,
        )


UNBOUNDED = Size(10**SURE_DIGITS, SURE_DIGITS, nan=True, infinite=True, unbounded=True)


def type_for(limit: int) -> str:
    """The narrowest type, from `int4` up, that holds whole numbers up to `limit`."""
    return "int4" if limit < 2**31 else "int8" if limit < 2**63 else "numeric"


def wider(*types: str) -> str:
    return max(types, key=_TYPES.index)
