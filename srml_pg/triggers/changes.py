"""Step 2: which keys a statement has touched, and what it adds to each running total.

The later steps ask for what they need, and get variables. `write` then fills them all in: with
plain expressions where the statement wrote one row, as most do, and else with a query for each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from srml_pg.plan.checks import Link
from srml_pg.plan.locks import Lock
from srml_pg.plan.plan import by_name
from srml_pg.plan.tables import Column, Table
from srml_pg.sqlgen.query import Total
from srml_pg.triggers import totals
from srml_pg.triggers.keys import BATCH, Columns, Keys, KeyType, has_key, select_list
from srml_pg.triggers.locks import OLD_SNAPSHOT
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit

EVENTS = frozenset(["insert", "update", "delete", "rewrite"])
"""A rewrite is by a schema change: its rows are as good as new, but their keys are not."""


@dataclass(frozen=True)
class Written:
    """FROM items for the rows after an event and before it."""

    new: str | None = None
    old: str | None = None

    @property
    def rows(self) -> str:
        """The rows that were written; on delete, the old ones."""
        return self.new or self.old or ""


TRANSITIONS = {
    "insert": Written(new="srml_new"),
    "update": Written("srml_new", "srml_old"),
    "delete": Written(old="srml_old"),
}


@dataclass(frozen=True)
class _Wanted:
    """A variable, and how it follows from the row versions in which any of `columns` changed."""

    variable: str
    columns: frozenset[Column] | None
    """None for all written rows."""
    events: frozenset[str]
    key: Columns
    of_one: str
    """Its value where the statement wrote only the row `written`, and kept its `key`."""
    of_many: Callable[[str, str], str]
    """Gives a query for it from a FROM item `r`, and SQL that is 1 or -1 for a version there."""
    only_if: str | None = None


class Changes:
    def __init__(self, unit: Unit, body: Body, table: Table, events: Mapping[str, Written]) -> None:
        self.table = table
        self.events = events
        self._unit = unit
        self._body = body
        self._gap = body.gap()
        self._wanted: dict[object, _Wanted] = {}

    @property
    def notes_one_row(self) -> bool:
        """Whether `one_row` says if there is just one, which `written` and `replaced` then hold."""
        return self.events is TRANSITIONS and bool(self._wanted)

    def during(self, events: Iterable[str]) -> str | None:
        """The condition that the event is one of these; None if it always is."""
        listed = [f"'{event.upper()}'" for event in self.events if event in events]
        if len(listed) == len(self.events):
            return None
        return f"TG_OP IN ({', '.join(listed)})" if listed else "false"

    def keys(
        self,
        columns: Iterable[Column] | None,
        own: Columns,
        type: KeyType,
        events: Iterable[str] = EVENTS,
        *,
        old_snapshot_only: bool = False,
    ) -> Keys:
        """The keys in `own` of the row versions in which any of `columns` changed."""
        changed = None if columns is None else frozenset([*columns, *own])
        asked = (changed, own, type, frozenset(events))
        if asked not in self._wanted and old_snapshot_only:
            asked = (*asked, OLD_SNAPSHOT)  # type: ignore[assignment]
        if asked not in self._wanted:
            self._wanted[asked] = _Wanted(
                self._body.variable("keys", f"{type.sql}[]"),
                changed,
                frozenset(events),
                own,
                f"ARRAY[{type.of('written', own)}]",
                lambda rows, _: (
                    f"SELECT array_agg(DISTINCT {type.of('r', own)})"
                    f" FROM {rows} WHERE {has_key('r', own)}"
                ),
                old_snapshot(self._body) if old_snapshot_only else None,
            )
        return Keys(self._wanted[asked].variable, type)

    def rows(self, columns: Iterable[Column]) -> str:
        """The row versions in which any of `columns` changed; more than BATCH means not all."""
        unit, table, changed = self._unit, self.table, frozenset(columns)
        if changed not in self._wanted:
            self._wanted[changed] = _Wanted(
                self._body.variable("rows", f"{unit.row_type(table)}[]"),
                changed,
                EVENTS,
                (),
                "CASE WHEN TG_OP = 'UPDATE' THEN ARRAY[written, replaced] ELSE ARRAY[written] END",
                lambda rows, _: (
                    f"SELECT ARRAY(SELECT {unit.row(table, 'r')} FROM {rows} LIMIT {BATCH + 1})"
                ),
            )
        return self._wanted[changed].variable

    def deltas(self, lock: Lock, link: Link, columns: Iterable[Column]) -> str:
        """For each key, what the changes to `columns` add to the lock's totals over `link`."""
        unit, own = self._unit, link.child_key
        type, delta = unit.key_type(lock.table, lock.key), totals.delta_type(unit, lock)

        def row(alias: str, fields: Callable[[Total], list[str]]) -> str:
            listed = type.parts(alias, own)
            for _, total in totals.named(unit, lock):
                nothing = ["NULL"] * (1 + totals.is_extreme(total))
                listed += fields(total) if total.link == link else nothing
            return f"ROW({', '.join(listed)})::{delta}"

        def of_one(total: Total) -> list[str]:
            added, removed = (
                f"CASE WHEN TG_OP <> '{without}' THEN {totals.contribution(unit, total, alias)} END"
                for alias, without in (("written", "DELETE"), ("replaced", "INSERT"))
            )
            if totals.is_extreme(total):
                return [added, removed]
            if total.function == "count":
                return [f"num_nonnulls({added}) - num_nonnulls({removed})"]
            return [f"coalesce({added}::{total.type}, 0) - coalesce({removed}, 0)"]

        def of_many(rows: str, sign: str) -> str:
            def fields(total: Total) -> list[str]:
                value = totals.contribution(unit, total, "r")
                each = f"{total.function}({value})"
                if sign in ("1", "-1"):
                    both = [each, "NULL"][:: int(sign)]
                    return both if totals.is_extreme(total) else ["-" * (sign == "-1") + each]
                if totals.is_extreme(total):
                    return [f"{each} FILTER (WHERE {sign} {way} 0)" for way in "><"]
                if total.function == "count":
                    return [f"sum({sign} * num_nonnulls({value}))"]
                return [f"sum({sign}::int8 * {value}::numeric)"]

            grouped = (
                f" GROUP BY {', '.join(type.parts('r', own))}" if own else " HAVING count(*) > 0"
            )
            each = f"SELECT {row('r', fields)}\n  FROM {rows} WHERE {has_key('r', own)}{grouped}"
            return f"SELECT nullif(ARRAY({each}), '{{}}')"

        variable = self._body.variable("deltas", f"{delta}[]")
        changed = frozenset([*columns, *own])
        one = f"ARRAY[{row('written', of_one)}]"
        self._wanted[variable] = _Wanted(variable, changed, EVENTS, own, one, of_many)
        return variable

    def write(self) -> None:
        body = self._gap
        if not self._wanted:
            return
        if not self.notes_one_row:
            self._from_queries(body)
            return
        self._fetch_one_row(body)
        with body.when("one_row"):
            for wanted in self._wanted.values():
                with body.when(self._applies(wanted)):
                    body.add(f"{wanted.variable} := {wanted.of_one};")
            body.otherwise()
            self._from_queries(body)

    def _fetch_one_row(self, body: Body) -> None:
        unit, table = self._unit, self.table
        for name in ("written", "replaced"):
            body.declare(name, unit.row_type(table))
        body.declare("one_row", "bool")
        body.declare("versions", f"{unit.row_type(table)}[]")
        keys = [column for wanted in self._wanted.values() for column in wanted.key]
        for event, written in self._branches(body):
            rows, source = [unit.row(table, "r")], f"{written.rows} AS r"
            only = f"NOT EXISTS (SELECT FROM {written.rows} OFFSET 1)"
            if event == "update":
                rows.append(unit.row(table, "o"))
                source += f", {written.old} AS o"
                only += f" AND NOT {unit.differ(keys, 'r', 'o')}"
                if table.kind == "p":
                    only += f" AND NOT EXISTS (SELECT FROM {written.old} OFFSET 1)"
            body.add(f"SELECT ARRAY[{', '.join(rows)}] INTO versions FROM {source}\nWHERE {only};")
        body.add(
            "one_row := FOUND; written := versions[1]; replaced := versions[cardinality(versions)];"
        )

    def _applies(self, wanted: _Wanted) -> str:
        tests = [wanted.only_if, self.during(wanted.events)]
        if wanted.columns is not None:
            # The key is known to be as it was.
            keys = {column for each in self._wanted.values() for column in each.key}
            differ = self._unit.differ(wanted.columns - keys, "written", "replaced")
            tests.append(f"(TG_OP <> 'UPDATE' OR {differ})".replace(" OR (false)", ""))
        if wanted.key:
            tests.append(has_key("written", wanted.key))
        return " AND ".join(filter(None, tests))

    def _from_queries(self, body: Body) -> None:
        for event, written in self._branches(body):
            assigned: dict[str, str] = {}
            for wanted in self._wanted.values():
                if event in wanted.events:
                    query = wanted.of_many(*self._versions(written, wanted.columns))
                    with body.when(None if query in assigned else wanted.only_if):
                        body.add(f"{wanted.variable} := {assigned.get(query, f'({query})')};")
                    if not wanted.only_if:
                        assigned.setdefault(query, wanted.variable)

    def _branches(self, body: Body) -> Iterable[tuple[str, Written]]:
        (first, written), *others = self.events.items()
        with body.when(f"TG_OP = '{first.upper()}'" if others else None):
            yield first, written
            for event, written in others:
                body.otherwise(f"TG_OP = '{event.upper()}'")
                yield event, written

    def _versions(self, written: Written, columns: frozenset[Column] | None) -> tuple[str, str]:
        """The row versions `r` in which any of `columns` changed, and the sign of each.

        Equal old and new versions cancel out. A window sorts, and so stays within work_mem where
        EXCEPT, planned for one row and then given a million, would not.
        """
        if not (written.new and written.old):
            return f"{written.rows} AS r", "1" if written.new else "-1"
        listed = select_list("t", self._unit.plan.columns[self.table])
        listed += ", " * bool(listed)
        both = (
            f'(SELECT {listed}1 AS "#sign" FROM {written.new} AS t'
            f" UNION ALL SELECT {listed}-1 FROM {written.old} AS t)"
        )
        if columns is None:
            return f"{both} AS r", 'r."#sign"'
        same = ", ".join(self._unit.compared(column, "u") for column in by_name(columns))
        net = f'sum(u."#sign") OVER (PARTITION BY {same or "true::bool"}) AS "#net"'
        changed = f'SELECT * FROM (SELECT u.*, {net}\n  FROM {both} AS u) AS w WHERE w."#net" <> 0'
        return f"({changed}) AS r", 'r."#sign"'


def old_snapshot(body: Body) -> str:
    return body.declare("old_snapshot", f"bool := {OLD_SNAPSHOT}")
