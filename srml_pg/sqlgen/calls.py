"""Calls to PostgreSQL's own functions and operators, which unlike all else may raise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from srml_pg.engine.kinds import Kind
from srml_pg.plan.checks import Argument, Recipe, SqlCall
from srml_pg.plan.quoting import literal
from srml_pg.sqlgen import sequences
from srml_pg.sqlgen.coercion import as_moment
from srml_pg.sqlgen.columns import read, text_of
from srml_pg.sqlgen.context import Context
from srml_pg.sqlgen.error_guards import fires, in_order
from srml_pg.sqlgen.logic import NULL, TRUE, Unsupported, all_of, case, infix, untrue
from srml_pg.sqlgen.query import Query
from srml_pg.sqlgen.sets import Many, Part, order_by, reduced, value_of
from srml_pg.sqlgen.terms import MOMENTS, Single, Term, after, merged, settled


def call(at: Context, expr: SqlCall) -> Part:
    """Each call is a join of its own:

        LEFT JOIN LATERAL (
            SELECT f("#".a0) AS v
            FROM (SELECT <argument> AS a0 WHERE <guards> OFFSET 0) "#" OFFSET 0
        ) j1 ON true

    The inner OFFSET keeps the planner from calling it before the guards are known to hold, even
    on constants, so `kind = 'n' and code::int > 0` is safe. The outer one has it called once,
    however often the value is used.
    """
    query, recipe = at.query, expr.recipe
    items = [at.items(arg) for arg in expr.args]
    unordered = any(
        wanted.listed and isinstance(part, Many) and part.order is None
        for parts, wanted in zip(items, recipe.arguments, strict=True)
        for part in parts
    )
    if unordered and not (recipe.returns_set or _ignores_order(recipe)):
        raise Unsupported("it depends on the order of rows that have no key")
    handed = [
        _listed(query, parts, wanted)
        if wanted.listed
        else _handed(sequences.single(query, parts), wanted)
        for parts, wanted in zip(items, recipe.arguments, strict=True)
    ]
    faults = in_order(*(term.faults for term in handed))
    columns = [
        f"{wanted.of(settled(term).sql)} AS a{n}"
        for n, (term, wanted) in enumerate(zip(handed, recipe.arguments, strict=True))
    ]
    if any(routine.volatility == "volatile" for routine in recipe.routines):
        # Neither another call that reads the same, nor another row, may share its value.
        columns.append(f"{query.serial(expr)} AS serial")
        columns += [f"{at.current.alias}.{c.sql} AS own" for c in at.current.table.identity[:1]]
    guard = all_of(*at.guards, untrue(fires(faults)))
    built_in = all(routine.trusted for routine in recipe.routines)
    if built_in and guard == TRUE and not (columns or recipe.returns_set):
        # Such as now(). It is cheap to repeat, and without a join a stamp needs no query.
        return read(recipe.result, f"({recipe.sql})", query.text_function)
    where = "" if guard == TRUE else f" WHERE {guard}"
    select = recipe.select(f"(SELECT {', '.join(columns)}{where} OFFSET 0)")
    scope = query.scope()
    if not recipe.returns_set:
        alias = query.lateral(select, scope)
        return after(faults, read(recipe.result, f"{alias}.v", query.text_function))
    alias = query.alias(scope)
    numbered = f"SELECT *, row_number() OVER () AS place FROM ({select}) {alias}"
    scope.start = f"LATERAL ({numbered}) {alias}"
    scope.arrived = infix(f"{alias}.place", "IS", "NOT NULL")
    item = read(recipe.result, f"{alias}.v", query.text_function)
    return Many(scope, item, None if unordered else ((f"{alias}.place", False),), faults=faults)


def _ignores_order(recipe: Recipe) -> bool:
    """Floats round by their order. `min` and `max` take one of several equal items, which may be
    spelled apart, as `1 day` and `24 hours` are."""
    result = recipe.result
    names = {"bool_and", "bool_or", "every", "bit_and", "bit_or", "bit_xor"}
    if not result.type.float_bits:
        names |= {"sum", "avg", "stddev", "stddev_pop", "stddev_samp"}
        names |= {"variance", "var_pop", "var_samp"}
    if result.type.labels is not None or result.base == '"pg_catalog"."inet"':
        names |= {"min", "max"}
    return any(routine.identity.partition("(")[0] in names for routine in recipe.routines)


def _handed(value: Single, wanted: Argument) -> Term:
    """The value in the wanted type. The term's kind means nothing."""
    type = wanted.type

    def convert(term: Term) -> Term:
        if term.never:
            return term
        if term.kind in MOMENTS and type.type.kind in MOMENTS:
            term = replace(as_moment(term, type.type), constant=None)
        if term.source and term.source[0].base == type.base and wanted.exact:
            sql = term.source[1]
        elif term.kind is type.type.kind is Kind.NUMBER:
            sql = (
                f"{term.sql}::numeric" if not term.size.whole or type.base == "money" else term.sql
            )
            sql = sql if wanted.exact or term.size.whole else f"trim_scale({sql})"
        else:
            sql = term.sql if term.kind is type.type.kind else text_of(term)
        if type.type.labels and not (term.source and sql == term.source[1]):
            # A cast from text could run a user's function. That of a constant cannot.
            labels = map(literal, type.type.labels)
            arms = [(infix(sql, "=", text), f"{text}::{type.base}") for text in labels]
            sql = case([(term.absent, NULL), *arms], f"{sql}::{type.base}")
        typed = replace(wanted, listed=False).of(sql)
        return Term(Kind.TEXT, f"({typed})", term.faults, nulls=term.nulls)

    return merged(convert, value)


def _listed(query: Query, parts: Sequence[Part], wanted: Argument) -> Term:
    """The values in order, as an array of texts."""

    def spelled(value: Single) -> Term:
        def text(term: Term) -> Term:
            exact = wanted.exact and wanted.type.base == "numeric" and not term.never
            sql = f"{term.sql}::text" if exact else text_of(term)
            return Term(Kind.TEXT, sql, nulls=term.nulls)

        return merged(text, value)

    def gathered(part: Part) -> Term:
        if not isinstance(part, Many):
            term = spelled(value_of(part))
            return Term(Kind.TEXT, f"ARRAY[{settled(term).sql}::text]", term.faults)
        order = part.order or ()
        keys = {f"k{n}": key for n, (key, _) in enumerate(order)}
        by = order_by(tuple((f"{{k{n}}}", down) for n, (_, down) in enumerate(order)))
        text = settled(spelled(value_of(part.item))).sql
        aggregate = f"array_agg({{v}} {by if order else ''})"
        (sql,), faults = reduced(query, part, [aggregate], v=f"{text}::text", **keys)
        return Term(Kind.TEXT, sql, faults)

    arrays = [gathered(part) for part in sequences.values(parts)]
    joined = " || ".join(["ARRAY[]::text[]", *(f'({a.sql} COLLATE "C")' for a in arrays)])
    return Term(Kind.TEXT, f"array_remove({joined}, NULL)", in_order(*(a.faults for a in arrays)))
