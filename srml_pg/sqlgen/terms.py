"""Translated single values: their SQL, their faults, and what is known of them beforehand."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import TypeVar

from srml_pg.engine.coercion import store
from srml_pg.engine.kinds import CannotCompute, Kind, ValueType
from srml_pg.engine.values import Value, kind_of, spell
from srml_pg.plan.checks import Link
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Column, Table
from srml_pg.sqlgen.error_guards import Faults, beyond, certain, fault, guarded, in_order, only_if
from srml_pg.sqlgen.logic import (
    FALSE,
    NULL,
    TRUE,
    Unsupported,
    all_of,
    any_of,
    either,
    is_true,
    number,
    pick,
    untrue,
)
from srml_pg.sqlgen.number_ranges import Size

MAX_LENGTH = 200_000
"""The most characters of SQL for one expression."""

MOMENTS = (Kind.DATE, Kind.TIMESTAMP, Kind.TIMESTAMPTZ)
TEXTS = (Kind.TEXT, Kind.UNTYPED)


@dataclass(frozen=True)
class Row:
    """At most one row."""

    table: Table
    alias: str
    exists: str = TRUE
    """Where this is not true, all of the alias's columns are NULL."""
    only: str = TRUE
    """A further condition for the row to be there."""
    faults: Faults = ()
    origin: tuple[Link, Row] | None = None
    """The parent from which it was reached."""
    stale: bool = False
    """It is an earlier version of a row, so it is not what its children have as their parent."""
    extras: tuple[str, ...] = ()
    """The columns that subqueries have added to the alias."""

    @property
    def present(self) -> str:
        return all_of(self.exists, self.only)


@dataclass(frozen=True)
class Term:
    """At most one value, of one kind. `sql` is NULL where it is absent."""

    kind: Kind
    sql: str
    faults: Faults = ()
    nulls: tuple[str, ...] = ()
    """It is absent exactly when one of these, which are cheaper than `sql`, is NULL."""
    constant: Value | None = None
    size: Size = field(default_factory=Size)
    test: str | None = None
    """For a boolean, a cheaper condition that is true when it is."""
    digits: str | None = None
    """For an unquoted number, its spelling in the rule."""
    source: tuple[Column, str] | None = None
    """The column, and the reference to it, of which this is the value."""
    node: bool = False
    owner: tuple[Row, Column] | None = None
    """For a node, where it is, if that is one place."""

    def __post_init__(self) -> None:
        if len(self.sql) + sum(len(f.when) + len(f.cause) for f in self.faults) > MAX_LENGTH:
            raise Unsupported(f"its SQL would be longer than {MAX_LENGTH:,} characters")

    @property
    def never(self) -> bool:
        """It is always absent."""
        return self.sql == NULL

    @property
    def true(self) -> str:
        """For a boolean, the condition that it is true."""
        return FALSE if self.never else self.test or self.sql

    @property
    def present(self) -> str:
        return FALSE if self.never else all_of(*(f"({sql} IS NOT NULL)" for sql in self.nulls))

    @property
    def absent(self) -> str:
        return TRUE if self.never else any_of(*(f"({sql} IS NULL)" for sql in self.nulls))


@dataclass(frozen=True)
class Choice:
    """One of two values that cannot share an SQL type, or do not know their kind yet."""

    test: str
    then: Single
    otherwise: Single
    faults: Faults = ()
    """Those that come before either branch."""


Single = Term | Choice
_Single = TypeVar("_Single", Term, Choice, Single)

ABSENT = Term(Kind.UNTYPED, NULL, nulls=(NULL,))
ONE = Term(Kind.NUMBER, "1", constant=Decimal(1), size=Size(1, type="int4"))


def constant(value: Value | None) -> Term:
    if value is None:
        return ABSENT
    kind = kind_of(value)
    if isinstance(value, Decimal):
        sql = number(value) if value.is_finite() else f"{literal(spell(value))}::numeric"
        return Term(kind, sql, constant=value, size=Size.of(value))
    if kind is Kind.BOOLEAN:
        return Term(kind, spell(value), constant=value)
    if kind in TEXTS:
        return Term(kind, literal(spell(value)), constant=value)
    try:
        store(value, ValueType(kind))
    except CannotCompute:
        raise Unsupported(f"{spell(value)} is outside PostgreSQL's range of dates") from None
    # The meaning of Z depends on the setting timezone_abbreviations.
    return Term(kind, f"{literal(spell(value).replace('Z', '+00'))}::{kind}", constant=value)


def failing(cause: str, when: str = TRUE) -> Term:
    """No value: a fault under `when`, and otherwise absent."""
    return replace(ABSENT, faults=fault(when, cause, guards=False))


def folded(compute: Callable[[], Value | None], when: str = TRUE) -> Term:
    """What the engine makes of constants. Its refusal counts under `when`."""
    try:
        return constant(compute())
    except CannotCompute as error:
        return failing(str(error), when)


def boolean(test: str, faults: Faults = ()) -> Term:
    """True where `test` is, and otherwise false."""
    if certain(faults):
        test = FALSE  # The guards that it needs may have been dropped as unreachable.
    known = {TRUE: True, FALSE: False}.get(test)
    return Term(Kind.BOOLEAN, is_true(test), faults, constant=known, test=test)


def after(faults: Faults, value: _Single) -> _Single | Term:
    """`value`, where `faults` come first."""
    faults = in_order(faults, value.faults)
    return replace(ABSENT, faults=faults) if certain(faults) else replace(value, faults=faults)


def settled(term: Term) -> Term:
    """`term` for use where its faults are reported by someone else: safe on its own."""
    if certain(term.faults):
        return ABSENT
    if not any(found.guards for found in term.faults) or term.constant is not None:
        return replace(term, faults=())
    return replace(
        term,
        sql=guarded(term.faults, term.sql),
        faults=(),
        nulls=tuple(s if _is_column(s) else guarded(term.faults, s) for s in term.nulls),
        test=term.test and guarded(term.faults, term.test),
        source=None,
    )


def _is_column(sql: str) -> bool:
    return sql.endswith('"') and " " not in sql.partition('"')[0]


def choose(test: str, then: Single, otherwise: Single, faults: Faults = ()) -> Single:
    """`then` where `test` is true, else `otherwise`. Only that one's faults count."""
    if test in (TRUE, FALSE) or certain(faults):
        return after(faults, then if test == TRUE else otherwise)
    if isinstance(then, Choice) or isinstance(otherwise, Choice):
        return Choice(test, then, otherwise, faults)
    given = [term for term in (then, otherwise) if not term.never] or [ABSENT]
    first, last = given[0], given[-1]
    if (first.kind, first.node) != (last.kind, last.node) or (
        first.kind is Kind.UNTYPED and not first.never
    ):
        return Choice(test, then, otherwise, faults)
    then, otherwise = (replace(t, faults=beyond(t.faults, faults)) for t in (then, otherwise))
    faults = in_order(faults, only_if(test, then.faults), only_if(untrue(test), otherwise.faults))
    then, otherwise = settled(then), settled(otherwise)
    sql = pick(test, then.sql, otherwise.sql)
    return Term(
        first.kind,
        sql,
        faults,
        nulls=(sql,) if then.nulls or otherwise.nulls else (),
        size=first.size.either(last.size),
        test=either(test, then.true, otherwise.true) if first.kind is Kind.BOOLEAN else None,
        node=first.node,
        owner=first.owner if first is last else None,
    )


def lift(operation: Callable[..., Single], *values: Single) -> Single:
    """`operation` on terms, in every branch of `values`, after the faults of them all."""
    before: Faults = ()
    for index, value in enumerate(values):
        before = in_order(before, value.faults)
        if isinstance(value, Choice):
            done = [replace(term, faults=()) for term in values[:index]]
            then, otherwise = (
                lift(operation, *done, branch, *values[index + 1 :])
                for branch in (value.then, value.otherwise)
            )
            return choose(value.test, then, otherwise, before)
    return after(before, operation(*(replace(term, faults=()) for term in values)))


def each(value: Single, operation: Callable[[Term], Single]) -> Single:
    return lift(operation, value)


def merged(operation: Callable[..., Single], *values: Single) -> Term:
    """`lift`, for an operation whose results are all of one kind."""
    result = lift(operation, *values)
    if isinstance(result, Choice):
        raise Unsupported("it has values of different types in one place")
    return result


def strictly(operation: Callable[..., Single], *terms: Term) -> Single:
    """`operation` where all of `terms` are present, so that it need not allow for absence."""
    present = all_of(*(term.present for term in terms))
    if present == FALSE:
        return ABSENT
    return choose(present, operation(*(replace(term, nulls=()) for term in terms)), ABSENT)


def branches(value: Single) -> Iterator[Term]:
    if isinstance(value, Term):
        yield value
    else:
        yield from branches(value.then)
        yield from branches(value.otherwise)


def faults_of(value: Single) -> Faults:
    """Every fault of `value`, those of its branches included."""
    return merged(lambda term: ABSENT, value).faults


def detached(value: Single) -> Single:
    """`settled`, for any single value."""
    if isinstance(value, Term):
        return settled(value)
    then, otherwise = (detached(after(value.faults, v)) for v in (value.then, value.otherwise))
    return Choice(guarded(value.faults, value.test), then, otherwise)


def atomized(value: Single) -> Single:
    return each(value, lambda term: replace(term, node=False, owner=None))
