"""Moves from rows to their columns, parents, children and siblings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from srml_pg.engine.kinds import Kind
from srml_pg.plan.checks import Hop, Link
from srml_pg.plan.quoting import identifier
from srml_pg.plan.tables import Column
from srml_pg.sqlgen.columns import null_probe, read
from srml_pg.sqlgen.logic import TRUE, Unsupported, all_of, any_of, infix
from srml_pg.sqlgen.number_ranges import Size
from srml_pg.sqlgen.query import Children, Query, Scope
from srml_pg.sqlgen.sets import Many, Order, all_faults, order_by, reduced, rows
from srml_pg.sqlgen.terms import ABSENT, Choice, Row, Single, Term, choose
from srml_pg.sqlgen.trees import DISTANCE, reachable

MOST_ROWS = 2**48
COUNT = Size(MOST_ROWS, type="int8")

_THERE = '"#there"'


def column_of(query: Query, row: Row, column: Column) -> Single:
    term = read(column, f"{row.alias}.{column.sql}", query.text_function)
    node = replace(term, node=True, owner=(replace(row, faults=()), column))
    return choose(row.only, node, ABSENT, row.faults)


def row_of(node: Term) -> Row:
    """`..` from a column."""
    if node.owner is None:
        raise Unsupported("it goes up from something that may be one of several columns")
    row = node.owner[0]
    return replace(row, only=all_of(row.only, node.present), faults=node.faults)


def has_key(alias: str, key: Sequence[Column]) -> str:
    """True where an outer join on `key` found a row."""
    return infix(null_probe(key[0], f"{alias}.{key[0].sql}"), "IS", "NOT NULL")


def parent_of(query: Query, row: Row, link: Link) -> Row:
    if row.origin and row.origin[0] == link:
        parent = row.origin[1]
        return replace(parent, only=all_of(parent.only, row.present), faults=row.faults)
    relation = query.relation(link.parent)
    alias = query.join(
        row.alias,
        f"{relation} {link.matches('', row.alias)}",
        lambda alias: f"LEFT JOIN {relation} {alias} ON {link.matches(alias, row.alias)}",
    )
    query.parents[alias] = row.alias, link
    return Row(link.parent, alias, has_key(alias, link.parent_key), row.only, row.faults)


def children_of(query: Query, row: Row, link: Link) -> Many:
    scope = query.scope()
    alias = query.alias(scope)
    relation = query.relation(link.child)
    if not link.child_key:  # No column is sure to show that an outer join found a row.
        relation = f"(SELECT {alias}.*, true AS {_THERE} FROM {relation} {alias})"
    scope.start = f"{relation} {alias}"
    scope.link = f"({link.matches(row.alias, alias)})"
    scope.children = Children(link, row.alias, alias)
    scope.arrived = has_key(alias, link.child_key) if link.child_key else f"{alias}.{_THERE}"
    parent = replace(row, exists=TRUE, only=TRUE, faults=())
    key = link.child.strict_order
    order = tuple((f"{alias}.{column.sql}", False) for column in key) or None
    child = Row(link.child, alias, origin=None if row.stale else (link, parent))
    return Many(scope, child, order, faults=row.faults).where(row.only)


def lineage_of(query: Query, row: Row, hop: Hop, *, or_self: bool) -> Many:
    """Ancestors, nearest first, or descendants in key order."""
    if or_self and (row.stale or not all(column.not_null for column in hop.link.parent_key)):
        raise Unsupported("an -or-self step starts from a row that its key may not find")
    scope = query.scope()
    alias, *own = (query.alias(scope) for _ in range(3))
    select = reachable(hop, row.alias, query.relation(hop.table), own, or_self=or_self)
    scope.start = f"LATERAL ({select}) {alias}"
    scope.arrived = infix(f"{alias}.{DISTANCE}", "IS", "NOT NULL")
    if not hop.up:
        scope.children = Children(hop.link, row.alias, alias, recursive=True, or_self=or_self)
    names = [DISTANCE] if hop.up else [column.sql for column in hop.table.strict_order]
    order = tuple((f"{alias}.{name}", False) for name in names) or None
    return Many(scope, Row(hop.table, alias), order, faults=row.faults).where(row.only)


def siblings_of(query: Query, row: Row, hop: Hop, *, preceding: bool) -> Many:
    """Nearest first."""
    key = hop.table.strict_order
    if not key or not all(column.not_null for column in key):
        raise Unsupported(f"the rows of {hop.table.label} have no primary key to order them by")
    many = children_of(query, parent_of(query, row, hop.link), hop.link)
    assert isinstance(many.item, Row)
    first, second = (many.item, row) if preceding else (row, many.item)
    ties, ways = TRUE, []
    for column in key:
        a, b = f"{first.alias}.{column.sql}", f"{second.alias}.{column.sql}"
        less = "<".join(column.equals.rsplit("=", 1))
        ways.append(all_of(ties, infix(a, less, b)))
        ties = all_of(ties, infix(a, column.equals, b))
    many = many.where(any_of(*ways))
    return backwards(many) if preceding else many


def backwards(many: Many) -> Many:
    return replace(many, order=many.order and tuple((key, not down) for key, down in many.order))


def without_repeats(query: Query, many: Many) -> Many | Row:
    """Each row of `many` once, where it first came."""
    many = many.focused()
    row = many.item
    assert isinstance(row, Row)
    if query.owner(row.alias).depth < many.scope.depth:
        (found,), faults = reduced(query, many, ["bool_or({v})"], v=TRUE)
        return replace(row, only=found, faults=faults)
    key = ", ".join(f"{row.alias}.{column.sql}" for column in row.table.identity)
    if not key:
        raise Unsupported(f"the rows of {row.table.label} have no key to tell them apart by")
    return distinct_on(query, many, key)


def distinct_on(query: Query, many: Many, key: str) -> Many:
    """The first item of `many` for each value of `key`."""
    many = many.focused()
    order = order_by(many.order) if many.order else ""
    place = _spare_name("place", many.item)
    select = (
        f"SELECT DISTINCT ON ({key}) {_selected(many)}, row_number() OVER ({order}) AS {place}"
        f" {rows(many, many.keep)} ORDER BY {key}, {place}"
    )
    result, _ = _from_subquery(query, many, select, place)
    return replace(result, order=many.order and result.order)


def numbered(query: Query, many: Many) -> tuple[Many, Term, Term]:
    """The items of `many`, the position of each, and their number."""
    many = many.focused()
    place, last = _spare_name("place", many.item), _spare_name("last", many.item)
    select = (
        f"SELECT {_selected(many)}, row_number() OVER ({order_by(many.order)}) AS {place},"
        f" count(*) OVER () AS {last} {rows(many, many.keep)}"
    )
    result, alias = _from_subquery(query, many, select, place, last)
    return (
        result,
        Term(Kind.NUMBER, f"{alias}.{place}", size=COUNT),
        Term(Kind.NUMBER, f"{alias}.{last}", size=COUNT),
    )


def first_of(query: Query, many: Many) -> Row | Term:
    """The first item, which an index can find without reading the others."""
    many = many.focused()
    found = _spare_name("found", many.item)
    select = (
        f"SELECT {_selected(many)}, true AS {found} {rows(many, many.keep)}"
        f" {order_by(many.order)} LIMIT 1"
    )
    faults = all_faults(query, many)
    alias = query.lateral(select, many.scope)
    item = replace(_item_at(query, many, alias, found), faults=faults)
    return replace(item, exists=f"{alias}.{found}") if isinstance(item, Row) else item


def _from_subquery(
    query: Query, many: Many, select: str, place: str, *more: str
) -> tuple[Many, str]:
    faults = all_faults(query, many)
    scope = Scope(many.scope.depth)
    alias = query.alias(scope)
    scope.start = f"LATERAL ({select}) {alias}"
    scope.arrived = infix(f"{alias}.{place}", "IS", "NOT NULL")
    order: Order = ((f"{alias}.{place}", False),)
    item = _item_at(query, many, alias, place, *more)
    return Many(scope, item, order, faults=faults), alias


def _selected(many: Many) -> str:
    if isinstance(many.item, Choice):
        raise Unsupported("it takes a position among values of different types")
    return f"{many.item.alias}.*" if isinstance(many.item, Row) else f"{many.item.sql} AS v"


def _item_at(query: Query, many: Many, alias: str, *extras: str) -> Row | Term:
    """The item of `many`, as the subquery `alias` returns it."""
    item = many.item
    if isinstance(item, Row):
        outside = item.origin and query.owner(item.origin[1].alias).depth < many.scope.depth
        origin = item.origin if outside else None
        return Row(item.table, alias, origin=origin, stale=item.stale, extras=item.extras + extras)
    assert isinstance(item, Term)
    if item.never:
        return item
    sql = f"{alias}.v"
    return Term(item.kind, sql, nulls=(sql,), size=item.size, node=item.node)


def _spare_name(name: str, item: Row | Single) -> str:
    taken = {*(c.sql for c in item.table.columns), *item.extras} if isinstance(item, Row) else ()
    while identifier(name) in taken:
        name += "_"
    return identifier(name)
