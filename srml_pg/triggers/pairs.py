"""Narrows a change to the rows that can see it, for rules that compare rows in pairs.

In `empty(../booking[starts < current()/ends and ...])` every booking of a room reads every other.
But a changed booking counts for nothing with one whose filter it fails both before and after the
change. So only the others are judged again, and an index can find them.
"""

from __future__ import annotations

from srml_pg.plan.checks import BoundRule, Check, Walk
from srml_pg.sqlgen import checks as sql_checks
from srml_pg.sqlgen.logic import TRUE, all_of, any_of
from srml_pg.sqlgen.qualifier import renamed
from srml_pg.triggers.unit import Unit


def function(unit: Unit, check: Check, walk: Walk) -> str | None:
    """A function from changed rows at the end of `walk` to the keys of the rows that read them;
    None if all rows under their keys do.

    SELECT array_agg(DISTINCT <key>)
    FROM unnest(changed) s JOIN <parent> p ON <link> JOIN <table> r ON <link> WHERE <filter>
    """
    condition = _filter(unit, check, walk)
    if condition is None:
        return None
    table, identity = check.table, unit.identity(check.table)
    joins = f"JOIN {table.sql} AS r ON {walk[0].matches('r', 'p' if walk[1:] else 's')}"
    if walk[1:]:
        joins = f"JOIN {walk[0].table.sql} AS p ON {walk[1].matches('p', 's')} {joins}"
    query = (
        f"SELECT array_agg(DISTINCT {identity.of('r', table.identity)})\n"
        f"FROM unnest((SELECT changed)) AS s {joins}\nWHERE {condition}"
    )
    return unit.objects.step(
        table,
        "pairs",
        f"(changed {unit.row_type(walk[-1].table)}[]) RETURNS {identity.sql}[]",
        f"Finds the rows for which {check.id} reads a changed row",
        lambda body: body.add(f"RETURN ({query});"),
        query,
    )


def narrows(unit: Unit, check: Check, walk: Walk) -> bool:
    return _filter(unit, check, walk) is not None


def _filter(unit: Unit, check: Check, walk: Walk) -> str | None:
    """A condition on the rule's row `r`, its parent `p` and a changed row `s`."""
    if not isinstance(check, BoundRule) or check.on or check in unit.verdicts.slow:
        return None
    if [hop.up for hop in walk] not in ([False], [True, False]) or any(h.recursive for h in walk):
        return None
    # There a writer of the rule's row counts on a change to lock it, whether it matches yet or not.
    if unit.locks.locks_readers(walk[0]):
        return None
    query, ways = unit.verdicts.query(), []
    sql_checks.translated(check, query)
    for scope in query.scopes:
        if (children := scope.children) and children.link == walk[-1].link:
            names = {"r": "r", children.alias: "s"}
            if walk[1:] and query.parents.get(children.parent) == ("r", walk[0].link):
                names[children.parent] = "p"
            elif walk[1:] or children.parent != "r":
                return None
            for conditions in scope.filters:
                # Leaving a condition out only finds more rows.
                way = all_of(*(c for c in conditions if query.aliases_in(c) <= names.keys()))
                for alias, name in names.items():
                    way = renamed(way, alias, name)
                ways.append(way)
    condition = any_of(*ways) if ways else TRUE
    return None if condition == TRUE else condition
