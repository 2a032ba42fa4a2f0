"""Sets of rows or values, and the subqueries that reduce them to one row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from srml_pg.sqlgen.error_guards import Fault, Faults, cause_of, fires, in_order, only_if
from srml_pg.sqlgen.logic import TRUE, Unsupported, all_of, infix, pick, untrue
from srml_pg.sqlgen.qualifier import renamed
from srml_pg.sqlgen.query import Query, Scope, Total
from srml_pg.sqlgen.terms import (
    ABSENT,
    Row,
    Single,
    Term,
    after,
    boolean,
    choose,
    detached,
    faults_of,
    merged,
)

Order = tuple[tuple[str, bool], ...]
"""Sort keys, each with whether it is descending."""


@dataclass(frozen=True)
class Stage:
    """Faults that any item can have, if it has been kept so far."""

    keep: tuple[str, ...]
    faults: Faults


@dataclass(frozen=True)
class Many:
    """One item, possibly absent, for each row of a FROM clause that meets the `keep` conditions.

    `keep` and `item` are safe on any row, so the plan's order of evaluation does not matter.
    """

    scope: Scope
    item: Row | Single
    order: Order | None
    """None where a table has no key to order its rows by."""
    keep: tuple[str, ...] = ()
    stages: tuple[Stage, ...] = ()
    faults: Faults = ()
    """Those that do not depend on any item."""

    def checking(self, faults: Faults) -> Many:
        return replace(self, stages=(*self.stages, Stage(self.keep, faults))) if faults else self

    def where(self, condition: str) -> Many:
        return self if condition == TRUE else replace(self, keep=(*self.keep, condition))

    def of(self, item: Row | Single) -> Many:
        """The same rows with another item, whose faults become a stage."""
        if isinstance(item, Row):
            return replace(self.checking(item.faults), item=replace(item, faults=()))
        return replace(self.checking(faults_of(item)), item=detached(item))

    def focused(self) -> Many:
        """Without the rows whose item is absent, so that the item can be a context."""
        kept = self.where(presence(self.item))
        if isinstance(self.item, Row):
            return replace(kept, item=replace(self.item, exists=TRUE, only=TRUE))
        return kept


Part = Row | Single | Many
"""A sequence is a list of these, one after another."""


def presence(item: Row | Single) -> str:
    """True where there is an item, given that it has no fault."""
    if isinstance(item, Row | Term):
        return item.present
    return merged(lambda term: boolean(term.present), item).true


def preceded(faults: Faults, part: Part) -> Part:
    if isinstance(part, Row | Many):
        return replace(part, faults=in_order(faults, part.faults))
    return after(faults, part)


def restricted(part: Part, condition: str) -> Part:
    """`part` where `condition`, which is safe on its own, is true; otherwise nothing."""
    if isinstance(part, Row):
        only = all_of(condition, part.only)
        return replace(part, only=only, faults=only_if(condition, part.faults))
    if isinstance(part, Many):
        stages = tuple(Stage((condition, *stage.keep), stage.faults) for stage in part.stages)
        faults = only_if(condition, part.faults)
        return replace(part, keep=(condition, *part.keep), stages=stages, faults=faults)
    return choose(condition, part, ABSENT)


def nested(query: Query, outer: Many, inner: Many) -> Many:
    """The items of `inner` for each row of `outer`."""
    query.absorb(outer.scope, inner.scope)
    outer = outer.checking(inner.faults).where(inner.scope.arrived)
    stages = tuple(Stage((*outer.keep, *stage.keep), stage.faults) for stage in inner.stages)
    return replace(
        outer,
        item=inner.item,
        order=None if outer.order is None or inner.order is None else outer.order + inner.order,
        keep=outer.keep + inner.keep,
        stages=outer.stages + stages,
    )


def rows(many: Many, keep: Sequence[str]) -> str:
    """The FROM and WHERE clauses."""
    many.scope.filters.append(tuple(keep))
    where = all_of(many.scope.link, *keep)
    clauses = [f"FROM {many.scope.start}", *many.scope.clauses]
    return " ".join(clauses if where == TRUE else [*clauses, f"WHERE {where}"])


def order_by(order: Order | None) -> str:
    if order is None:
        raise Unsupported("it depends on the order of rows that have no key")
    return "ORDER BY " + ", ".join(f"{key} DESC" if down else key for key, down in order)


def reduced(
    query: Query, many: Many, aggregates: Sequence[str], **columns: str
) -> tuple[list[str], Faults]:
    """Join one scan of `many`. Returns references to the `aggregates`, and the set's faults.

    An aggregate names each of the `columns` in braces, and sees NULL on rows that are not kept.

        LEFT JOIN LATERAL (
            SELECT sum(s2.v) AS a1, bool_or(s2.f1) AS f1
            FROM (SELECT <item> AS v, <fault> AS f1 FROM child s1 WHERE <link>) s2
        ) j1 ON true

    The inner SELECT keeps an aggregate whose argument reads only outer rows at this level.
    """
    # Up to the first stage, what is not kept need not be read at all.
    early = many.stages[0].keep if many.stages else many.keep
    late = all_of(*many.keep[len(early) :])
    inner = {
        name: sql if late == TRUE else f"CASE WHEN {late} THEN {sql} END"
        for name, sql in columns.items()
    }
    alias = query.alias(many.scope)
    names = {name: f"{alias}.{name}" for name in columns}
    outer = {f"a{n}": sql.format(**names) for n, sql in enumerate(aggregates, 1)}
    for n, stage in enumerate(many.stages, 1):
        inner[f"f{n}"] = fires(only_if(all_of(*stage.keep[len(early) :]), stage.faults))
        outer[f"f{n}"] = f"bool_or({alias}.f{n})"
    if not outer:
        return [], many.faults
    select = f"SELECT {_listed(outer)} FROM (SELECT {_listed(inner)} {rows(many, early)}) {alias}"
    join = query.lateral(select, many.scope)
    fired = [f"{join}.f{n + 1}" for n in range(len(many.stages))]
    return [f"{join}.a{n + 1}" for n in range(len(aggregates))], _faults(many, fired)


def totalled(
    query: Query, many: Many, function: Literal["sum", "count", "min", "max"], type: str, value: str
) -> tuple[str, Faults]:
    """One aggregate of `value` over `many`: as a running total if it can be, and else by a scan."""
    return kept_total(query, many, function, type, value) or _only(
        reduced(query, many, [f"{function}({{v}})"], v=value)
    )


def kept_total(
    query: Query, many: Many, function: Literal["sum", "count", "min", "max"], type: str, value: str
) -> tuple[str, Faults] | None:
    """The aggregate from the query's keeper, if what each row contributes depends on it alone.

    A row with a fault contributes to a count of such rows instead. So NaN and infinity, which
    could never be subtracted again, stay out of a sum.
    """
    children = many.scope.children
    if not (query.keeper and children):
        return None
    faulty = [fires(only_if(all_of(*stage.keep), stage.faults)) for stage in many.stages]
    counts = all_of(*many.keep, *map(untrue, faulty))
    wanted = [(function, type, pick(counts, value))]
    wanted += [("count", "int8", pick(each, TRUE)) for each in faulty]
    if any(query.aliases_in(sql) - {children.alias} for _, _, sql in wanted):
        return None
    totals = [Total(children.link, f, t, renamed(sql, children.alias, "r")) for f, t, sql in wanted]
    if not (found := query.keeper(many.scope, totals)):
        return None
    return found[0], _faults(many, [infix(count, ">", "0") for count in found[1:]])


def _only(result: tuple[list[str], Faults]) -> tuple[str, Faults]:
    return result[0][0], result[1]


def _faults(many: Many, fired: Sequence[str]) -> Faults:
    """Those of a set, given for each stage the condition that some item has one."""
    own = (
        Fault(when, _cause(many, stage), False, any(f.unsure for f in stage.faults))
        for when, stage in zip(fired, many.stages, strict=True)
    )
    return in_order(many.faults, own)


def all_faults(query: Query, many: Many) -> Faults:
    return reduced(query, many, ())[1]


def evaluated(query: Query, parts: Sequence[Part]) -> tuple[Faults, list[Part]]:
    """The faults of a sequence, and its parts without them."""
    faults: list[Faults] = []
    rest: list[Part] = []
    for part in parts:
        if isinstance(part, Many):
            faults.append(all_faults(query, part))
            rest.append(replace(part, stages=(), faults=()))
        elif isinstance(part, Row):
            faults.append(part.faults)
            rest.append(replace(part, faults=()))
        else:
            faults.append(faults_of(part))
            rest.append(detached(part))
    return in_order(*faults), [p for p in rest if not (isinstance(p, Term) and p.never)]


def prepared(query: Query, parts: Sequence[Part]) -> tuple[Faults, list[Part]]:
    """`evaluated`, except that a lone set keeps its faults, for its one scan to find."""
    if len(parts) == 1 and isinstance(parts[0], Many):
        return (), list(parts)
    return evaluated(query, parts)


def item_of(part: Part) -> Row | Single:
    return part.item if isinstance(part, Many) else part


def value_of(item: Part) -> Single:
    if isinstance(item, Row | Many):
        raise Unsupported("it uses a row as a value")
    return item


def _listed(columns: Mapping[str, str]) -> str:
    return ", ".join(f"{sql} AS {name}" for name, sql in columns.items())


def _cause(many: Many, stage: Stage) -> str:
    """That of the first item with a fault. Only a report pays for this second scan."""
    causes = {found.cause for found in stage.faults}
    if len(causes) == 1 and stage.faults[0].cause.startswith("'"):
        return stage.faults[0].cause
    order = f" {order_by(many.order)}" if many.order else ""
    faulty = rows(many, (*stage.keep, fires(stage.faults)))
    # A running total may count a faulty item that this scan's snapshot is too old to show.
    found = f"(SELECT {cause_of(stage.faults)} {faulty}{order} LIMIT 1)"
    return f"coalesce({found}, 'an item cannot be computed')"
