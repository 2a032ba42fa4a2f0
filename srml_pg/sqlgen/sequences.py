"""Sequences as conditions, as counts and as single values."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce

from srml_pg.engine.kinds import SEVERAL_VALUES, Kind, mismatch
from srml_pg.engine.scope import truth_of
from srml_pg.sqlgen.arithmetic import calculate, is_nan
from srml_pg.sqlgen.error_guards import Faults, fault, in_order
from srml_pg.sqlgen.logic import FALSE, TRUE, Unsupported, all_of, any_of, infix, pick, untrue
from srml_pg.sqlgen.number_ranges import Size
from srml_pg.sqlgen.query import Query
from srml_pg.sqlgen.relatives import COUNT
from srml_pg.sqlgen.sets import (
    Many,
    Part,
    evaluated,
    item_of,
    kept_total,
    prepared,
    presence,
    reduced,
    rows,
    totalled,
    value_of,
)
from srml_pg.sqlgen.terms import (
    ABSENT,
    MOMENTS,
    TEXTS,
    Choice,
    Row,
    Single,
    Term,
    after,
    atomized,
    boolean,
    branches,
    choose,
    constant,
    folded,
    merged,
    settled,
)

Test = Callable[[Row | Single], Term]


def some_item(query: Query, parts: Sequence[Part], test: Test) -> Term:
    """Whether any item passes `test`, which must fail for one that is absent. All are tested."""
    faults, parts = prepared(query, parts)
    results = [_some(query, p, test) if isinstance(p, Many) else test(p) for p in parts]
    return boolean(
        any_of(*(r.true for r in results)), in_order(faults, *(r.faults for r in results))
    )


def _some(query: Query, many: Many, test: Test) -> Term:
    result = test(many.item)
    many = many.checking(result.faults).where(settled(result).true)
    # Without a filter the first child decides, and an index finds that at once.
    if (many.keep or many.stages) and (kept := kept_total(query, many, "count", "int8", TRUE)):
        return boolean(infix(kept[0], ">", "0"), kept[1])
    if many.stages:
        (found,), faults = reduced(query, many, ["bool_or({v})"], v=TRUE)
        return boolean(found, faults)
    # With no fault to look for, the first is enough.
    alias = query.lateral(f"SELECT true AS found {rows(many, many.keep)} LIMIT 1", many.scope)
    return boolean(f"{alias}.found", many.faults)


def exists(query: Query, parts: Sequence[Part]) -> Term:
    return some_item(query, parts, lambda item: boolean(presence(item)))


def count(query: Query, parts: Sequence[Part]) -> Term:
    def counted(part: Part) -> Term:
        if not isinstance(part, Many):
            return Term(Kind.NUMBER, pick(presence(part), "1", "0"), size=Size(1, type="int4"))
        found, faults = totalled(query, part, "count", "int8", marked(part.item))
        return Term(Kind.NUMBER, found, faults, size=COUNT)

    faults, parts = prepared(query, parts)
    return after(faults, added([counted(part) for part in parts]))


def marked(item: Row | Single) -> str:
    """Something that is NULL where the item is absent."""
    return pick(presence(item), TRUE, "NULL::bool")


def added(numbers: Sequence[Term]) -> Term:
    """The sum of numbers that are present."""
    if not numbers:
        return Term(Kind.NUMBER, "0", size=Size(type="int4"))
    return reduce(lambda a, b: calculate("add", a, b), numbers)


def single(query: Query, parts: Sequence[Part]) -> Single:
    """The one value of a sequence, if it has any."""
    if len(parts) == 1 and not isinstance(parts[0], Many):
        return atomized(value_of(parts[0]))
    faults, parts = evaluated(query, parts)
    if len(parts) > 1 or any(isinstance(part, Many) for part in parts):
        faults = in_order(faults, _several(query, parts))
    result: Single = ABSENT
    for part in reversed(parts):
        value = _any_value(query, part) if isinstance(part, Many) else atomized(value_of(part))
        result = value if result is ABSENT else choose(presence(value), value, result)
    return after(faults, result)


def _several(query: Query, parts: Sequence[Part]) -> Faults:
    return fault(infix(count(query, parts).sql, ">", "1"), SEVERAL_VALUES, guards=False)


def _any_value(query: Query, many: Many) -> Term:
    item = uniform(many.item)
    if item.never:
        return item
    first = "(array_agg({v}) FILTER (WHERE {v} IS NOT NULL))[1]"
    (sql,), _ = reduced(query, many, [first], v=item.sql)
    return Term(item.kind, sql, nulls=(sql,), size=item.size)


def uniform(item: Row | Single) -> Term:
    """The item of a set as a value of one kind."""
    value = atomized(value_of(item))
    if isinstance(value, Choice) or (value.kind is Kind.UNTYPED and not value.never):
        raise Unsupported("a set has quoted literals, or values of different types, as its items")
    return value


def are_nodes(parts: Sequence[Part]) -> set[bool]:
    """For the items that there may be: are they nodes? Both answers, for a mixture."""
    found = set()
    for item in map(item_of, parts):
        terms = () if isinstance(item, Row) else branches(item)
        found |= {True} if isinstance(item, Row) else {t.node for t in terms if not t.never}
    return found


def truth(query: Query, parts: Sequence[Part]) -> Term:
    """A sequence as a condition: a boolean that is never absent."""
    if len(parts) == 1 and not isinstance(parts[0], Many):
        return _item_truth(parts[0])
    nodes = are_nodes(parts)
    if len(nodes) > 1:
        raise Unsupported("a condition is a mixture of columns and computed values")
    if nodes == {False}:
        return _item_truth(single(query, parts))
    values = [item for item in map(item_of, parts) if not isinstance(item, Row)]
    if not any(term.kind is Kind.BOOLEAN for value in values for term in branches(value)):
        return exists(query, parts)
    faults, parts = evaluated(query, parts)
    several = infix(count(query, parts).sql, ">", "1")
    return boolean(any_of(several, some_item(query, parts, _item_truth).true), faults)


def _item_truth(item: Row | Single) -> Term:
    if isinstance(item, Row):
        return boolean(item.present, item.faults)
    result = merged(_term_truth, item)
    return boolean(result.true, result.faults)


def _term_truth(term: Term) -> Term:
    value = term.constant
    if value is not None:
        return folded(lambda: truth_of([value]))
    if term.never or term.kind is Kind.BOOLEAN:
        return boolean(term.true)
    if term.node or term.kind is Kind.UUID:
        return boolean(term.present)
    if term.kind in TEXTS:
        return boolean(infix(term.sql, "<>", "''"))
    if term.kind in (*MOMENTS, Kind.TIME):
        return boolean(FALSE, fault(term.present, mismatch(term.kind, Kind.BOOLEAN), guards=False))
    return boolean(all_of(infix(term.sql, "<>", "0"), untrue(is_nan(term))))


def negated(condition: Term) -> Term:
    return boolean(untrue(condition.true), condition.faults)


def values(parts: Sequence[Part]) -> list[Part]:
    """The sequence with each node replaced by its value."""
    return [
        replace(p, item=atomized(value_of(p.item)))
        if isinstance(p, Many)
        else atomized(value_of(p))
        for p in parts
    ]


def names(parts: Sequence[Part], *, blank: bool) -> list[Part]:
    """The sequence with each node replaced by its name, or with `blank` by an empty text."""

    def named(item: Row | Single) -> Single:
        if isinstance(item, Row):
            name = item.table.name
        elif isinstance(item, Term) and (item.owner or item.never):
            name = item.owner[1].name if item.owner else ""
        else:
            raise Unsupported("it takes the name of something that is not one table or column")
        return choose(item.present, constant("" if blank else name), ABSENT, item.faults)

    return [part.of(named(part.item)) if isinstance(part, Many) else named(part) for part in parts]
