"""Narrows a change to the rows that can see it, for rules that compare rows in pairs.

In `empty(../booking[starts < current()/ends and ...])` every booking of a room reads every other.
But a changed booking counts for nothing with one whose filter it fails both before and after the
change. So only the others are judged again, and an index can find them.

The same goes for `every $b in booking satisfies empty(booking[starts < $b/ends and ...])` on the
room. It is tried on just those `$b`, and the room is judged only if one of them fails.
"""

from __future__ import annotations

from collections.abc import Iterator

from srml_pg.expressions import tree
from srml_pg.plan.checks import BoundRule, Check, Walk
from srml_pg.plan.plan import leads_on
from srml_pg.sqlgen import checks as sql_checks
from srml_pg.sqlgen.logic import TRUE, all_of, any_of
from srml_pg.sqlgen.qualifier import renamed
from srml_pg.sqlgen.query import Children, Query, Scope
from srml_pg.triggers.keys import same_key
from srml_pg.triggers.unit import Unit


def function(unit: Unit, check: Check, walk: Walk) -> str | None:
    """A function from changed rows at the end of `walk` to the keys of the rows that read them;
    None if all rows under their keys do."""
    query = _readers(unit, check, walk) or _failing_parents(unit, check, walk)
    if query is None:
        return None
    table, identity = check.table, unit.identity(check.table)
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


def narrows_every(unit: Unit, check: Check, walk: Walk) -> bool:
    return _failing_parents(unit, check, walk) is not None


def _readers(unit: Unit, check: Check, walk: Walk) -> str | None:
    """SELECT array_agg(DISTINCT <key>)
    FROM unnest(changed) s JOIN <parent> p ON <link> JOIN <table> r ON <link> WHERE <filter>
    """
    condition = _filter(unit, check, walk)
    if condition is None:
        return None
    table = check.table
    joins = f"JOIN {table.sql} AS r ON {walk[0].matches('r', 'p' if walk[1:] else 's')}"
    if walk[1:]:
        joins = f"JOIN {walk[0].table.sql} AS p ON {walk[1].matches('p', 's')} {joins}"
    return (
        f"SELECT array_agg(DISTINCT {unit.identity(table).of('r', table.identity)})\n"
        f"FROM unnest((SELECT changed)) AS s {joins}\nWHERE {condition}"
    )


def _failing_parents(unit: Unit, check: Check, walk: Walk) -> str | None:
    """SELECT array_agg(<key>) FROM <the changed rows' parents> r
    WHERE NOT <the rule, with `$b` only among the changed rows and those whose filter they pass>
    """
    if not (isinstance(check, BoundRule) and _is_every_child(unit, check, walk)):
        return None
    (hop,), table, query = walk, check.table, unit.verdicts.query()
    sql_checks.translated(check, query)
    outer, *inner = (scope.children for scope in query.scopes)
    if not inner:
        return None  # Then there are no pairs, and a running total does better.
    if not all(each and each == Children(hop.link, "r", each.alias) for each in (outer, *inner)):
        return None
    ways = [same_key(hop.table.identity, "t", "s")]
    for scope in query.scopes[1:]:
        assert outer and scope.children
        ways += _ways(query, scope, {"r": "r", outer.alias: "t", scope.children.alias: "s"})
    if any_of(*ways) == TRUE:
        return None
    changed = "SELECT FROM unnest((SELECT changed)) AS s WHERE"
    # The first rows that the rule asks for are those of `$b`.
    sources = [
        f"(SELECT * FROM {hop.table.sql} AS t WHERE {hop.matches('r', 't')}\n"
        f"  AND EXISTS ({changed} {any_of(*ways)}) OFFSET 0)"
    ]
    query = unit.verdicts.query(relation=lambda child: sources.pop() if sources else child.sql)
    holds = sql_checks.holds(check, query)
    return (
        f"SELECT array_agg({unit.identity(table).of('r', table.identity)})\n"
        f"FROM (SELECT * FROM {table.sql} AS r WHERE EXISTS ({changed} {hop.matches('r', 's')})"
        f" OFFSET 0) AS r\n{query.joins}\nWHERE NOT {holds}"
    )


def _is_every_child(unit: Unit, rule: BoundRule, walk: Walk) -> bool:
    """Whether the rule is `every $b in child satisfies ...`, and reads no other relatives."""
    if rule.on or rule.target or rule in unit.verdicts.slow or unit.plan.warns:
        return False
    if len(walk) != 1 or set(rule.reads) != {(), walk} or not unit.locks.includes_row(walk[0]):
        return False
    match [instance.expr for instance in rule.rule.instances]:
        case [tree.Quantified(every=True, source=tree.Step(test=hop, predicates=()))]:
            return hop == walk[0] and bool(walk[0].table.identity) and not walk[0].recursive
    return False


def _ways(query: Query, scope: Scope, names: dict[str, str]) -> Iterator[str]:
    """For each time that `scope` is read, what a row must pass, with the aliases renamed."""
    for conditions in scope.filters:
        # Leaving a condition out only finds more rows.
        way = all_of(*(c for c in conditions if query.aliases_in(c) <= names.keys()))
        for alias, name in names.items():
            way = renamed(way, alias, name)
        yield way


def _filter(unit: Unit, check: Check, walk: Walk) -> str | None:
    """A condition on the rule's row `r`, its parent `p` and a changed row `s`."""
    if not isinstance(check, BoundRule) or check.on or check in unit.verdicts.slow:
        return None
    if [hop.up for hop in walk] not in ([False], [True, False]) or any(h.recursive for h in walk):
        return None
    # A row that joins the way wakes its readers after it has locked what lies beyond. By then a
    # nested statement may have made it pass the filter, and judged them without that lock.
    if leads_on(check, walk):
        return None
    # There a writer of the rule's row counts on a change to lock it, whether it matches yet or not.
    if unit.locks.locks_readers(check, walk[0]):
        return None
    query, ways = unit.verdicts.query(), list[str]()
    sql_checks.translated(check, query)
    for scope in query.scopes:
        if (
            (children := scope.children)
            and children.link == walk[-1].link
            and not children.recursive
        ):
            names = {"r": "r", children.alias: "s"}
            if walk[1:] and query.parents.get(children.parent) == ("r", walk[0].link):
                names[children.parent] = "p"
            elif walk[1:] or children.parent != "r":
                return None
            ways += _ways(query, scope, names)
    condition = any_of(*ways) if ways else TRUE
    return None if condition == TRUE else condition
