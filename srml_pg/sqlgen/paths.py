"""Steps, paths, predicates and unions over translated sequences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from srml_pg.engine.common_subexpressions import reads_place
from srml_pg.engine.kinds import Kind
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Expr, Step
from srml_pg.plan.checks import ColumnTest, Hop
from srml_pg.sqlgen import relatives, sequences
from srml_pg.sqlgen.comparisons import relation
from srml_pg.sqlgen.context import Context
from srml_pg.sqlgen.error_guards import only_if
from srml_pg.sqlgen.logic import Unsupported, all_of, untrue
from srml_pg.sqlgen.sets import (
    Many,
    Part,
    evaluated,
    item_of,
    nested,
    preceded,
    presence,
    restricted,
)
from srml_pg.sqlgen.terms import (
    ABSENT,
    ONE,
    Choice,
    Row,
    Single,
    Term,
    after,
    boolean,
    branches,
    merged,
    settled,
)


def follow(at: Context, expr: Step | tree.Path | tree.Filter | tree.Union) -> list[Part]:
    match expr:
        case Step(axis, _, predicates):
            parts = _filtered(at, [_move(at, expr)], predicates)
            if axis in tree.REVERSE_AXES:
                return [relatives.backwards(p) if isinstance(p, Many) else p for p in parts]
            return parts
        case tree.Filter(base, predicates):
            return _filtered(at, at.items(base), predicates)
        case tree.Union(left, right):
            return _each_once(_nodes([*at.items(left), *at.items(right)]))
    starts = _nodes(at.items(expr.left))
    if len(starts) == 1 and isinstance(starts[0], Many):
        return _each_once(_from_many(at, starts[0], expr.right))
    if len(starts) > 1 and reads_place(expr.right):
        raise Unsupported("it takes a position among several paths")
    faults, starts = evaluated(at.query, starts)
    found: list[Part] = []
    for start in starts:
        if isinstance(start, Many):
            found += _from_many(at, start, expr.right)
        else:
            found += _from_one(at, start, expr.right)
    return _each_once(
        [preceded(faults, found[0]), *found[1:]] if found else [after(faults, ABSENT)]
    )


def _move(at: Context, step: Step) -> Part:
    query, item, test = at.query, at.item, step.test
    if not isinstance(item, Row):
        if isinstance(item, Choice) or step.axis != "parent" or isinstance(test, Hop):
            raise Unsupported("a step follows something that may not be a row")
        return relatives.row_of(item)
    if isinstance(test, ColumnTest):
        value = relatives.column_of(query, item, test.column)
        at.note_null(test.column, all_of(item.present, untrue(presence(value))))
        return value
    if not isinstance(test, Hop):
        raise Unsupported(f"a step on the {step.axis} axis names no table or column")
    if step.axis.endswith("-sibling"):
        return relatives.siblings_of(query, item, test, preceding=step.axis == "preceding-sibling")
    if test.recursive:
        return relatives.lineage_of(query, item, test, or_self=step.axis.endswith("-or-self"))
    if not test.up:
        return relatives.children_of(query, item, test.link)
    # A whole key that finds no parent is no NULL, and the hint must not say that it is.
    whole = all_of(*(presence(relatives.column_of(query, item, c)) for c in test.near))
    for column in [column for column in test.near if not column.not_null][:1]:
        at.note_null(column, all_of(item.present, untrue(whole)))
    return relatives.parent_of(query, item, test.link)


def _nodes(parts: list[Part]) -> list[Part]:
    if False in sequences.are_nodes(parts):
        raise Unsupported("a value is used where a row or a column is needed")
    return parts


def _from_one(at: Context, start: Row | Single, rest: Expr) -> list[Part]:
    there = presence(start)
    inside = replace(at.under(there), item=start, position=ONE, last=ONE)
    if isinstance(rest, Step) and not rest.predicates:
        return inside.items(rest)  # A move from nothing finds nothing of itself.
    return [restricted(part, there) for part in inside.items(rest)]


def _from_many(at: Context, starts: Many, rest: Expr) -> list[Part]:
    starts, inside = _inside(at, starts, numbered=reads_place(rest))
    parts = inside.items(rest)
    if len(parts) != 1:
        faults, parts = evaluated(at.query, parts)
        starts, parts = starts.checking(faults), parts or [ABSENT]
    if len(parts) == 1:
        (part,) = parts
        found = [nested(at.query, starts, part) if isinstance(part, Many) else starts.of(part)]
    elif any(isinstance(part, Many) for part in parts):
        raise Unsupported("a path gives several sets for each row")
    else:
        # The parts of each row alternate, which is no order of whole parts.
        starts = replace(starts, order=None)
        found = [starts.of(item_of(part)) for part in parts]
    if _descends(rest) or True not in sequences.are_nodes(found):
        return list(found)
    return [_without_repeats(at, many) for many in found]


def _inside(at: Context, many: Many, *, numbered: bool) -> tuple[Many, Context]:
    """The set without absent items, and the context of each of the others."""
    position = last = ONE
    if numbered:
        many, position, last = relatives.numbered(at.query, many)
    many = many.focused()
    return many, replace(at.within(many), item=many.item, position=position, last=last)


def _descends(expr: Expr) -> bool:
    """Whether it gives different nodes from different starts."""
    match expr:
        case Step(axis, test):
            return axis in ("child", "attribute") or (
                axis == "parent" and not isinstance(test, Hop)
            )
        case tree.Path(left, right) | tree.Union(left, right) | tree.If(_, left, right):
            return _descends(left) and _descends(right)
        case tree.Series(items):
            return all(map(_descends, items))
        case tree.Filter(base):
            return _descends(base)
    return isinstance(expr, tree.ContextItem)


def _without_repeats(at: Context, many: Many) -> Part:
    item = many.item
    if isinstance(item, Row):
        return relatives.without_repeats(at.query, many)
    if isinstance(item, Choice) or not item.owner:
        raise Unsupported("a path may reach one of several columns more than once")
    rows = relatives.without_repeats(at.query, replace(many, item=relatives.row_of(item)))
    if isinstance(rows, Row):
        return relatives.column_of(at.query, rows, item.owner[1])
    assert isinstance(rows.item, Row)
    return rows.of(relatives.column_of(at.query, rows.item, item.owner[1]))


def _each_once(parts: list[Part]) -> list[Part]:
    """The parts of a path's result, which must not be able to have a node in common."""
    nodes = sequences.are_nodes(parts)
    if len(nodes) > 1:
        raise Unsupported("a path gives a mixture of columns and computed values")
    places: list[object] = []
    for item in map(item_of, parts if True in nodes else ()):
        if isinstance(item, Row):
            places.append(item.table)
        elif not (isinstance(item, Term) and item.never):
            owner = item.owner if isinstance(item, Term) else None
            places.append(owner and (owner[0].table, owner[1].name))
    if len(places) > 1 and (None in places or len(set(places)) < len(places)):
        raise Unsupported("it joins paths that may reach the same row or column")
    return parts


def _filtered(at: Context, parts: list[Part], predicates: Sequence[Expr]) -> list[Part]:
    for predicate in predicates:
        if len(parts) == 1 and isinstance(parts[0], Many):
            parts = [_filter_many(at, parts[0], predicate)]
        else:
            parts = _filter_listed(at, parts, predicate)
    return parts


def _filter_many(at: Context, many: Many, predicate: Expr) -> Part:
    if predicate == tree.Call("last"):
        return relatives.first_of(at.query, relatives.backwards(many))
    if isinstance(predicate, tree.Number) and predicate.value == 1:
        return relatives.first_of(at.query, many)
    numbered = reads_place(predicate)
    kept, inside = _inside(at, many, numbered=numbered)
    result = inside.items(predicate)
    if not numbered and _may_be_position(result):
        kept, inside = _inside(at, many, numbered=True)
        result = inside.items(predicate)
    test = _passes(inside, result)
    return kept.checking(test.faults).where(settled(test).true)


def _filter_listed(at: Context, parts: list[Part], predicate: Expr) -> list[Part]:
    faults, parts = evaluated(at.query, parts)
    if len(parts) == 1 and isinstance(parts[0], Many):
        return [preceded(faults, _filter_many(at, parts[0], predicate))]
    kept: list[Part] = []
    for index, part in enumerate(parts):
        if isinstance(part, Many):
            many, inside = _inside(at, part, numbered=False)
            result = inside.items(predicate)
            if reads_place(predicate) or _may_be_position(result):
                raise Unsupported("it takes a position among several paths")
            test = _passes(inside, result)
            kept.append(many.checking(test.faults).where(settled(test).true))
            continue
        there = presence(part)
        before = sequences.count(at.query, [*parts[:index], ONE])
        last = sequences.count(at.query, parts)
        inside = replace(at.under(there), item=part, position=before, last=last)
        test = _passes(inside, inside.items(predicate))
        kept.append(preceded(only_if(there, test.faults), restricted(part, settled(test).true)))
    return [preceded(faults, kept[0]), *kept[1:]] if kept else [after(faults, ABSENT)]


def _may_be_position(result: Sequence[Part]) -> bool:
    items = [item for item in map(item_of, result) if not isinstance(item, Row)]
    return any(t.kind is Kind.NUMBER and not t.node for item in items for t in branches(item))


def _passes(at: Context, result: Sequence[Part]) -> Term:
    """Whether a predicate's result keeps the context item: a number must be its position."""
    if not _may_be_position(result):
        return sequences.truth(at.query, result)
    lone = result[0] if len(result) == 1 else None
    if not isinstance(lone, Term | Choice) and True in sequences.are_nodes(result):
        raise Unsupported("a predicate is a mixture of columns and computed values")

    def keeps(term: Term) -> Term:
        if term.kind is Kind.NUMBER and not term.node:
            return boolean(relation("eq", term, at.position))
        return sequences.truth(at.query, [term])

    return merged(
        keeps, lone if isinstance(lone, Term | Choice) else sequences.single(at.query, result)
    )
