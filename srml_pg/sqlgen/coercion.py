"""Values as a column holds them, as `engine.coercion` makes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from decimal import Decimal

from srml_pg.engine.coercion import TOLERANCES, store
from srml_pg.engine.decimals import WIDE
from srml_pg.engine.kinds import DOES_NOT_FIT, Kind, ValueType, mismatch
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Column
from srml_pg.sqlgen.arithmetic import cast, is_not_finite
from srml_pg.sqlgen.columns import UTC, in_utc, read, text_of
from srml_pg.sqlgen.comparisons import relation
from srml_pg.sqlgen.error_guards import Faults, fault, in_order
from srml_pg.sqlgen.logic import (
    FALSE,
    TRUE,
    all_of,
    any_of,
    case,
    infix,
    is_true,
    none_of,
    number,
    untrue,
)
from srml_pg.sqlgen.terms import MOMENTS, TEXTS, Term, failing, folded
from srml_pg.sqlgen.text_casts import parsed

# A number overflows from half a step past the greatest float, and is lost up to half the least.
_FLOAT_RANGES = {32: (150, 2**128 - 2**103), 64: (1075, 2**1024 - 2**970)}
_HALF = Decimal("0.5")


@dataclass(frozen=True)
class Place:
    """A rule's target."""

    column: Column
    found: Term
    text_function: str

    def stored(self, term: Term) -> tuple[Term, Faults]:
        """What the column would hold, and the further faults that it does not fit.

        Those are apart because a value that the column holds now cannot have them.
        """
        wanted, value = self.column.type, term.constant
        is_number = term.kind is Kind.NUMBER
        if value is not None and not (is_number and self.column.base == "money"):
            return folded(lambda: store(value, wanted)), ()
        if term.never:
            return term, ()
        if wanted.kind is Kind.TEXT:
            return _text(term, wanted)
        if term.kind in TEXTS:
            term = parsed(term, wanted.kind)
        if term.kind is wanted.kind is Kind.NUMBER:
            return self._number(term, may_stay=is_number)
        if (term.kind, wanted.kind) == (Kind.NUMBER, Kind.BOOLEAN):
            other = fault(none_of(term.sql, ["0", "1"]), mismatch(term.kind, wanted.kind))
            return Term(wanted.kind, infix(term.sql, "=", "1"), other, term.nulls), ()
        if (term.kind in MOMENTS and wanted.kind in MOMENTS) or term.kind is wanted.kind:
            return as_moment(term, wanted), ()
        return failing(mismatch(term.kind, wanted.kind), term.present), ()

    def _number(self, term: Term, may_stay: bool) -> tuple[Term, Faults]:
        """With `may_stay`, a number that is there already fits, be it NaN or a vast amount."""
        wanted, size = self.column.type, term.size
        special = is_not_finite(term)
        is_money = self.column.base == "money"
        new = TRUE
        if may_stay and (special != FALSE or is_money):
            new = untrue(relation("eq", self.found, term))
        if wanted.float_bits or wanted.scale is None:
            misfit = fault(all_of(special, new), DOES_NOT_FIT, guards=False)
            return self._float(term) if wanted.float_bits else term, misfit
        low, high = _limits(wanted, wanted.scale)
        value, outside = cast(term, "numeric"), special
        if size.unbounded or size.limit >= high:
            outside = any_of(infix(value, "<=", number(low)), infix(value, ">=", number(high)))
            if low == high.copy_negate():
                outside = infix(f"abs({value})", ">=", number(high))
        misfit = fault(all_of(outside, new), DOES_NOT_FIT)
        if size.unbounded or size.scale > wanted.scale:
            sql = f"round({value}, {number(wanted.scale)})"
            term = Term(
                Kind.NUMBER, sql, term.faults, term.nulls, size=replace(size, type="numeric")
            )
        # Rounding the very longest numbers overflows, and money holds more than it is given.
        if size.unbounded or is_money:
            return replace(term, faults=in_order(term.faults, misfit)), ()
        return term, misfit

    def _float(self, term: Term) -> Term:
        column, size = self.column, term.size
        if term.source and term.source[0].base == column.base:
            return term
        places, overflow = _FLOAT_RANGES[column.type.float_bits or 64]
        value = cast(term, "numeric")
        huge = tiny = FALSE
        if size.unbounded or size.limit >= overflow:
            huge = infix(f"abs({value})", ">=", number(overflow))
            huge = all_of(huge, infix(f"scale({value})", "IS", "NOT NULL"))
        if size.unbounded or 10**size.scale >= 2**places:
            least = number(Decimal(f"{5**places}e-{places}"))
            tiny = all_of(infix(f"abs({value})", "<=", least), infix(value, "<>", "0"))
        faults = in_order(term.faults, fault(any_of(huge, tiny), DOES_NOT_FIT))
        held = read(column, f"{value}::{column.base}", self.text_function)
        finite = replace(held.size, nan=size.nan, infinite=size.infinite)
        return replace(held, faults=faults, nulls=term.nulls, size=finite)

    def holds(self, expected: Term) -> str:
        """Whether the column counts as holding a stored value. Never NULL."""
        found = self.found
        if expected.never:
            return found.absent
        equal = relation("eq", found, expected)
        if self.column.type.float_bits:
            equal = self._is_near(expected)
        if not expected.nulls:
            return is_true(equal)
        return f"COALESCE({equal}, {all_of(found.absent, expected.absent)})"

    def _is_near(self, expected: Term) -> str:
        """Floats are slow to read as decimals, so the clear cases are decided as floats."""
        found, tolerance = self.found, TOLERANCES[self.column.type.float_bits or 64]
        assert found.source
        a = f"{found.source[1]}::float8"
        b = f"{expected.source[1] if expected.source else self.written(expected)}::float8"
        clear = all_of(
            infix(f"abs({a})", ">", "1e-30"),  # Outside these, the arithmetic could raise.
            infix(f"abs({a})", "<", "1e30"),
            infix(
                f"abs({infix(a, '-', b)})",
                "<=",
                infix(f"abs({a})", "*", number(WIDE.multiply(tolerance, _HALF))),
            ),
        )
        odd = any_of(is_not_finite(found), is_not_finite(expected))
        gap = f"abs({infix(found.sql, '-', expected.sql)})"
        allowed = infix(number(tolerance), "*", f"GREATEST(abs({found.sql}), abs({expected.sql}))")
        return case(
            [(any_of(clear, infix(a, "=", b)), TRUE), (odd, FALSE)], infix(gap, "<=", allowed)
        )

    def written(self, expected: Term) -> str:
        """A stored value in the column's base type."""
        column = self.column
        if expected.never:
            return f"NULL::{column.base}"
        if column.type.labels is not None:
            # A cast from text could run a user's function. That of a constant cannot.
            if expected.constant is not None:
                return f"{expected.sql}::{column.base}"
            labels = map(literal, column.type.labels)
            arms = [(infix(expected.sql, "=", text), f"{text}::{column.base}") for text in labels]
            return case(arms, f"NULL::{column.base}")
        if column.type.float_bits and expected.source:
            return f"{expected.source[1]}::{column.base}"
        if column.base == "numeric" and column.type.scale is None and not expected.size.whole:
            return f"trim_scale({expected.sql})"
        value = cast(expected, "numeric") if column.base == "money" else expected.sql
        return f"{value}::{column.base}"


def _limits(wanted: ValueType, scale: int) -> tuple[Decimal, Decimal]:
    """The numbers that fit once they are rounded lie strictly between these."""
    half = WIDE.scaleb(_HALF, -scale)
    if wanted.bounds:
        return WIDE.subtract(wanted.bounds[0], half), WIDE.add(wanted.bounds[1], half)
    high = WIDE.subtract(WIDE.scaleb(Decimal(1), (wanted.precision or 0) - scale), half)
    return high.copy_negate(), high


def _text(term: Term, wanted: ValueType) -> tuple[Term, Faults]:
    text = f"rtrim({text_of(term)}, ' ')" if wanted.padded else text_of(term)
    unfit = FALSE
    if wanted.labels is not None:
        unfit = all_of(term.present, none_of(text, list(map(literal, wanted.labels))))
    elif wanted.length is not None:
        unfit = infix(f"length({text})", ">", str(wanted.length))
    return Term(Kind.TEXT, text, nulls=term.nulls), fault(unfit, DOES_NOT_FIT)


def as_moment(term: Term, wanted: ValueType) -> Term:
    """Any value of the wanted kind, or of one that mixes with it."""
    sql, faults = term.sql, term.faults
    places = 6 if wanted.scale is None or term.kind is Kind.DATE else wanted.scale
    if wanted.kind in (Kind.TIMESTAMP, Kind.TIMESTAMPTZ) and (term.kind is Kind.DATE or places < 6):
        last = "'294276-12-31'::date"
        if term.kind is not Kind.DATE:
            last = f"'294276-12-31 23:59:59.{('9' * places + '4').ljust(6, '9')}'::timestamp"
        late = all_of(infix(in_utc(term), ">", last), f"isfinite({sql})")
        faults = in_order(faults, fault(late, DOES_NOT_FIT))
    if term.kind is not wanted.kind:
        sql = f"{in_utc(term)}::{'date' if wanted.kind is Kind.DATE else 'timestamp'}"
        sql = f"timezone({UTC}, {sql})" if wanted.kind is Kind.TIMESTAMPTZ else sql
    if places < 6:
        sql = f"{sql}::{wanted.kind}({places})"
    return Term(wanted.kind, sql, faults, term.nulls)
