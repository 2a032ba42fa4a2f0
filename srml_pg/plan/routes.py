"""The steps that `ancestor::name` and `descendant::name` stand for on tables."""

from __future__ import annotations

from dataclasses import replace

from srml_pg.errors import RuleSetError
from srml_pg.expressions.tree import Step
from srml_pg.plan.checks import ColumnTest, Hop, Walk
from srml_pg.plan.name_matching import matching
from srml_pg.plan.name_resolver import Mapping
from srml_pg.plan.tables import Column, Table

_UNHASHABLE = {"money", "bit", "varbit", "tsvector", "tsquery"}


def move(to: Column | Hop) -> Step:
    if isinstance(to, Column):
        return Step("attribute", ColumnTest(to))
    return Step("parent" if to.up else "child", to)


def route(mapping: Mapping, table: Table, name: str, axis: str) -> list[Step]:
    """The one way from `table` to the table called `name`, up or down as `axis` says.

    Each table on the way that refers to itself is followed to any depth. `name` may also be a
    column by which `table` refers to itself, which chooses among several such references.
    """
    up, or_self = axis.startswith("ancestor"), axis.endswith("-or-self")
    ways = _ways(mapping, table, name, up)
    own = named = [hop for hop in mapping.hops(table, name, up=up) if hop.table == table]
    itself = or_self and mapping.answers_to(table, name)
    if not (ways or own or itself):
        loops = _loops(mapping, table, up)
        own = matching(name, [(c.name, hop) for hop in loops for c in hop.link.child_key])
    if len(ways) + len(own) > 1 or (itself and ways):
        raise _several(table, name, own, up)
    if own:
        return [_repeated(mapping.use_hop(own[0], name if named else None), or_self=or_self)]
    if itself:
        return []
    way = ways[0] if ways else (mapping.hop(table, name, up=up),)
    steps = _within(mapping, table, name, up)
    for hop in way:
        steps.append(move(mapping.use_hop(hop, name if hop is way[-1] else None)))
        if hop is not way[-1] or mapping.hops(hop.table, name, up=up):
            steps += _within(mapping, hop.table, name, up)
    return steps


def _within(mapping: Mapping, table: Table, name: str, up: bool) -> list[Step]:
    own = _loops(mapping, table, up)
    if len(own) > 1:
        raise _several(table, name, own, up)
    return [_repeated(mapping.use_hop(hop, None), or_self=True) for hop in own]


def _loops(mapping: Mapping, table: Table, up: bool) -> list[Hop]:
    return [hop for hop in mapping.hops(table, None, up=up) if hop.table == table]


def _repeated(hop: Hop, *, or_self: bool) -> Step:
    for column in (*hop.near, *hop.far):
        if column.base.replace('"', "").removeprefix("pg_catalog.") in _UNHASHABLE:
            raise RuleSetError(
                f"{hop.table.label} cannot be followed to any depth by {column.name}, since"
                " PostgreSQL's recursive queries cannot hash its type"
            )
    axis = ("ancestor" if hop.up else "descendant") + "-or-self" * or_self
    return Step(axis, replace(hop, recursive=True))


def _ways(mapping: Mapping, table: Table, name: str, up: bool) -> list[Walk]:
    """Those that change table at each hop. Two are enough to refuse the step."""
    found: list[Walk] = []
    visits: dict[Table, int] = {}
    pending: list[Walk] = [()]
    while pending:
        walk = pending.pop(0)
        at = walk[-1].table if walk else table
        visits[at] = visits.get(at, 0) + 1
        if visits[at] <= 2:
            found += [(*walk, hop) for hop in mapping.hops(at, name, up=up) if hop.table != at]
            pending += [(*walk, hop) for hop in mapping.hops(at, None, up=up) if hop.table != at]
    return found


def _several(table: Table, name: str, loops: list[Hop], up: bool) -> RuleSetError:
    hint = "Spell out the steps, or declare one reference with root_as and child_as to name it."
    if len(loops) > 1:
        keys = [set(hop.link.child_key) for hop in loops]
        column = min(keys[0].difference(*keys[1:]) or keys[0], key=lambda each: each.name)
        hint = (
            f"Name the column to follow, as in {'ancestor' if up else 'descendant'}::{column.name}."
        )
    return RuleSetError(f'"{name}" is reached from {table.label} in several ways', hint=hint)
