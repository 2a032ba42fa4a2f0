"""The functions over whole sequences of values."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import replace

from srml_pg.engine import aggregates as engine
from srml_pg.engine.kinds import NOT_FINITE, Kind
from srml_pg.sqlgen.arithmetic import is_nan, quotient
from srml_pg.sqlgen.columns import text_of
from srml_pg.sqlgen.comparisons import relation
from srml_pg.sqlgen.error_guards import Faults, fault, in_order
from srml_pg.sqlgen.logic import Unsupported, any_of, by_code_point, infix, untrue
from srml_pg.sqlgen.number_ranges import Size
from srml_pg.sqlgen.operators import numeric_operand
from srml_pg.sqlgen.query import Query
from srml_pg.sqlgen.relatives import COUNT, MOST_ROWS, distinct_on
from srml_pg.sqlgen.sequences import added, count, uniform, values
from srml_pg.sqlgen.sets import (
    Many,
    Part,
    kept_total,
    order_by,
    prepared,
    reduced,
    totalled,
    value_of,
)
from srml_pg.sqlgen.terms import ABSENT, Single, Term, after, choose, folded, lift, merged, settled
from srml_pg.sqlgen.text_casts import parsed


def total(query: Query, parts: Sequence[Part]) -> Term:
    faults, parts = prepared(query, parts)
    sums = [_sum(query, part) for part in parts]
    result = added([_or_zero(term) for term in sums if not term.never])
    return after(in_order(faults, *(term.faults for term in sums)), result)


def _sum(query: Query, part: Part) -> Term:
    """It may be absent where there is nothing to add."""
    if not isinstance(part, Many):
        return numeric_operand(value_of(part))
    many = part.of(numeric_operand(value_of(part.item)))
    item = uniform(many.item)
    if item.never:
        return after(reduced(query, many, ())[1], ABSENT)
    size = Size(item.size.limit * MOST_ROWS, item.size.scale)
    if item.size.type in ("int2", "int4"):
        size = Size(2**63, type="int8")
    if kept := kept_total(query, many, "sum", size.type, item.sql):
        return Term(Kind.NUMBER, *kept, size=size)  # A running total starts at zero.
    (sql,), faults = reduced(query, many, ["sum({v})"], v=item.sql)
    return Term(Kind.NUMBER, sql, faults, nulls=(sql,), size=size)


def _or_zero(term: Term) -> Term:
    if not term.nulls:
        return term
    size = term.size.either(Size(type="int4"))
    return Term(Kind.NUMBER, f"COALESCE({term.sql}, 0)", term.faults, size=size)


def average(query: Query, parts: Sequence[Part]) -> Single:
    whole, number = total(query, parts), count(query, parts)
    if whole.never:
        return whole
    divide = quotient(replace(whole, faults=()), replace(number, faults=()))
    zero = infix(number.sql, "=", "0")
    return choose(zero, ABSENT, divide, whole.faults)


def extreme(name: str, query: Query, parts: Sequence[Part]) -> Single:
    """`min` or `max`."""
    faults, parts = prepared(query, values(parts))
    bests = [_best(name, query, p) if isinstance(p, Many) else value_of(p) for p in parts]
    return after(faults, lift(lambda *terms: _best_of(name, terms), *bests))


def _not_nan(term: Term) -> Faults:
    return fault(is_nan(term), NOT_FINITE, guards=False) if term.kind is Kind.NUMBER else ()


def _best(name: str, query: Query, many: Many) -> Term:
    item = uniform(many.item)
    if item.never:
        return after(reduced(query, many, ())[1], ABSENT)
    many, value = many.checking(_not_nan(item)), item.sql
    if item.kind is Kind.BOOLEAN:
        aggregate = "bool_and({v})" if name == "min" else "bool_or({v})"
        (sql,), faults = reduced(query, many, [aggregate], v=value)
    else:
        type = item.size.type if item.kind is Kind.NUMBER else str(item.kind)
        if item.kind in (Kind.TEXT, Kind.UUID):
            type, value = 'text COLLATE "C"', by_code_point(text_of(item))
        sql, faults = totalled(query, many, "min" if name == "min" else "max", type, value)
        sql += "::uuid" if item.kind is Kind.UUID else ""
    return Term(item.kind, sql, faults, nulls=(sql,), size=replace(item.size, nan=False))


def _best_of(name: str, terms: Sequence[Term]) -> Single:
    terms = [term for term in terms if not term.never]
    typed = [term for term in terms if term.kind is not Kind.UNTYPED]
    quoted = [t.constant for t in terms if t.kind is Kind.UNTYPED and t.constant is not None]
    alone = folded(lambda: engine.extreme(operator.lt if name == "min" else operator.gt, quoted))
    if not typed:
        return alone
    kind = typed[0].kind
    if any(term.kind is not kind for term in typed):
        raise Unsupported(f"{name}() is given values of different types")
    alike = [term if term.kind is kind else parsed(term, kind) for term in terms]
    faults = in_order(*(term.faults for term in alike), *map(_not_nan, typed))
    listed = [by_code_point(t.sql) if kind is Kind.TEXT else t.sql for t in alike if not t.never]
    function = "LEAST" if name == "min" else "GREATEST"
    sql = f"{function}({', '.join(listed)})" if listed[1:] else listed[0]
    size = alike[0].size if not alike[0].never else typed[0].size
    for term in alike:
        size = size if term.never else size.either(term.size)
    nulls = (sql,) if all(term.nulls for term in alike) else ()
    result = after(faults, Term(kind, sql, nulls=nulls, size=replace(size, nan=False)))
    # Quoted literals take the kind of the others only if one of those is there.
    return choose(any_of(*(t.present for t in typed)), result, alone) if quoted else result


def distinct(query: Query, parts: Sequence[Part]) -> list[Part]:
    faults, parts = prepared(query, values(parts))
    if len(parts) == 1 and isinstance(many := parts[0], Many):
        item = uniform(many.item)
        if item.never or item.constant is not None:
            raise Unsupported("distinct-values() is given one constant for each row")
        return [after(faults, ABSENT), distinct_on(query, many, item.sql)]
    if any(isinstance(part, Many) for part in parts):
        raise Unsupported("distinct-values() is given several sets")
    terms = [uniform(value_of(part)) for part in parts]
    if len({term.kind for term in terms}) > 1:
        raise Unsupported("distinct-values() is given values of different types")
    firsts = (
        choose(untrue(any_of(*(relation("eq", e, term) for e in terms[:n]))), term, ABSENT)
        for n, term in enumerate(terms)
    )
    return [after(faults, ABSENT), *firsts]


def count_distinct(query: Query, parts: Sequence[Part]) -> Term:
    if len(parts) == 1 and isinstance(many := parts[0], Many) and not uniform(many.item).never:
        aggregate = ["count(DISTINCT {v})"]
        (sql,), faults = reduced(query, many, aggregate, v=uniform(many.item).sql)
        return Term(Kind.NUMBER, sql, faults, size=COUNT)
    return count(query, distinct(query, parts))


def listed(query: Query, parts: Sequence[Part]) -> Term:
    """The spellings of the values, joined by spaces, as in a message."""

    def spelled(value: Single) -> Term:
        return merged(lambda term: Term(Kind.TEXT, text_of(term), nulls=term.nulls), value)

    def joined(many: Many) -> Term:
        keys = {f"k{n}": key for n, (key, _) in enumerate(many.order or ())}
        order = tuple((f"{{k{n}}}", down) for n, (_, down) in enumerate(many.order or ()))
        text = settled(spelled(value_of(many.item))).sql
        aggregate = f"string_agg({{v}}, ' ' {order_by(order or None)})"
        (sql,), faults = reduced(query, many, [aggregate], v=text, **keys)
        return Term(Kind.TEXT, sql, faults)

    texts = [joined(p) if isinstance(p, Many) else spelled(value_of(p)) for p in parts]
    arguments = ", ".join(["' '", *(text.sql for text in texts)])
    sql = (
        f"concat_ws({arguments})"
        if texts[1:]
        else f"COALESCE({texts[0].sql}, '')"
        if texts
        else "''"
    )
    return after(in_order(*(text.faults for text in texts)), Term(Kind.TEXT, sql))
