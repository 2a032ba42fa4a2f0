"""Step 2: which keys a statement has touched, and what it adds to each running total.

The later steps ask for what they need, and get variables. `write` then fills them all in: with
one plain query where the statement wrote one row, as most do, and else with a query for each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

from srml_pg.plan.checks import Link
from srml_pg.plan.locks import Lock
from srml_pg.plan.plan import by_name
from srml_pg.plan.tables import Column, Table
from srml_pg.sqlgen.logic import pick
from srml_pg.triggers import totals
from srml_pg.triggers.keys import BATCH, Columns, Keys, KeyType, has_key, select_list
from srml_pg.triggers.locks import OLD_SNAPSHOT, old_snapshot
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
    "insert": Written(new="srml_rows"),
    "update": Written("srml_rows", "srml_old"),
    "delete": Written(old="srml_rows"),
}
"""An insert's and a delete's rows have one name, so that the two can share their queries."""


@dataclass(frozen=True)
class _Wanted:
    """A variable, and how it follows from the row versions in which any of `columns` changed."""

    variable: str
    columns: frozenset[Column] | None
    """None for all written rows."""
    events: frozenset[str]
    key: Columns
    of_one: Callable[[list[tuple[str, str]]], str]
    """Gives its value from the alias and the sign of each version of one row that kept `key`."""
    of_many: str | Callable[[str, str], str] | None
    """An aggregate over the rows `r`. Or what gives a statement for it from a FROM item `r` with
    its WHERE clause, and SQL for the sign of a version there. None if another's sets it too."""
    only_if: str | None = None


class Changes:
    def __init__(self, unit: Unit, body: Body, table: Table, events: Mapping[str, Written]) -> None:
        self.table = table
        self.events = events
        self._unit = unit
        self._body = body
        self._gap = body.gap()
        self._wanted: dict[object, _Wanted] = {}
        self._versions: dict[str, str] = {}
        self._on_any_event = False

    def one_row(self, *, old: bool = False, updated: bool = False) -> str | None:
        """SQL for the written row, which is NULL unless there is just one. With `old`, for the
        version that an update replaced. With `updated`, it may be NULL after other events.
        None where that is not worth knowing."""
        if self.events is not TRANSITIONS or not self._wanted:
            return None
        self._on_any_event |= not updated
        # An array, because INTO takes no row among other variables.
        name, type = "old_row" if old else "one_row", f"{self._unit.row_type(self.table)}[]"
        self._versions[self._body.declare(name, type)] = "o" if old else "r"
        return f"{name}[1]"

    def during(self, events: Iterable[str], among: Iterable[str] | None = None) -> str | None:
        """The condition that the event is one of these; None if it always is."""
        possible = list(among or self.events)
        listed = [f"'{event.upper()}'" for event in possible if event in events]
        if len(listed) == len(possible):
            return None
        return (
            f"TG_OP IN ({', '.join(listed)})"
            if listed[1:]
            else f"TG_OP = {listed[0]}"
            if listed
            else "false"
        )

    def keys(
        self,
        columns: Iterable[Column] | None,
        own: Columns,
        type: KeyType,
        events: Iterable[str] = EVENTS,
        *,
        old_snapshot_only: bool = False,
        name: str = "keys",
    ) -> Keys:
        """The keys in `own` of the row versions in which any of `columns` changed."""
        changed = None if columns is None else frozenset([*columns, *own])
        asked: tuple[object, ...] = (changed, own, type, frozenset(events))
        if asked not in self._wanted and old_snapshot_only:
            asked += (OLD_SNAPSHOT,)
        if asked not in self._wanted:
            key = type.of("r", own)
            self._wanted[asked] = _Wanted(
                self._body.variable(name, f"{type.sql}[]"),
                changed,
                frozenset(events),
                own,
                lambda _: f"ARRAY[{key}]",
                f"array_agg(DISTINCT {key})",
                old_snapshot(self._body) if old_snapshot_only else None,
            )
        return Keys(self._wanted[asked].variable, type)

    def rows(self, columns: Iterable[Column]) -> str:
        """The row versions in which any of `columns` changed; more than BATCH means not all."""
        unit, table, changed = self._unit, self.table, frozenset(columns)
        if changed not in self._wanted:
            variable = self._body.variable("rows", f"{unit.row_type(table)}[]")
            self._wanted[changed] = _Wanted(
                variable,
                changed,
                EVENTS,
                (),
                lambda versions: f"ARRAY[{', '.join(unit.row(table, v) for v, _ in versions)}]",
                lambda rows, _: (
                    f"{variable} := ARRAY(SELECT {unit.row(table, 'r')} FROM {rows}"
                    f" LIMIT {BATCH + 1});"
                ),
            )
        return self._wanted[changed].variable

    def deltas(self, lock: Lock, link: Link, columns: Iterable[Column]) -> tuple[str, Keys]:
        """What the changes to `columns` add to the lock's totals over `link`, and their keys."""
        unit, own, type = self._unit, link.child_key, self._unit.key_type(lock.table, lock.key)
        key = ", ".join(f"d.{name}" for name in type.names)

        def of_one(versions: list[tuple[str, str]]) -> str:
            return f"ARRAY[{', '.join(totals.item(unit, lock, link, *v) for v in versions)}]"

        def of_many(rows: str, sign: str) -> str:
            items = f"SELECT ({totals.item(unit, lock, link, 'r', sign)}).*\n  FROM {rows}"
            return (
                f"SELECT array_agg(d::{totals.type_of(unit, lock)}),"
                f" array_agg({type.joined(key.split(', '))}) INTO {variable}, {keys.sql}\n"
                f"FROM (SELECT {key}, {totals.combined(unit, lock, 'd')}\n"
                f"  FROM ({items}) AS d GROUP BY {key} ORDER BY {key}) AS d;"
            )

        variable = self._body.variable("deltas", f"{totals.type_of(unit, lock)}[]")
        changed = frozenset([*columns, *own])
        self._wanted = {
            variable: _Wanted(variable, changed, EVENTS, own, of_one, of_many)
        } | self._wanted
        # The deltas have the keys in them, which saves reading the rows again.
        keys, asked = self.keys(changed, own, type), (changed, own, type, EVENTS)
        self._wanted[asked] = replace(self._wanted[asked], of_many=None)
        return variable, keys

    def write(self) -> None:
        if not self._wanted:
            return
        body, branches = self._gap, dict[tuple[str, str | None], list[str]]()
        for event, written in self.events.items():
            branches.setdefault((written.rows, written.new and written.old), []).append(event)
        (first, events), *others = branches.items()
        with body.when(self.during(events) if others else None):
            self._branch(body, *first, events)
            for at, (sources, events) in enumerate(others, 1):
                body.otherwise(self.during(events) if at < len(others) else None)
                self._branch(body, *sources, events)

    def _branch(self, body: Body, rows: str, old: str | None, events: list[str]) -> None:
        wanted = [each for each in self._wanted.values() if each.events.intersection(events)]
        sign = "-1" if events == ["delete"] else "1"
        if self.during(["delete"], events) not in (None, "false"):
            sign = "CASE TG_OP WHEN 'DELETE' THEN -1 ELSE 1 END"
            if any(each.variable.startswith("deltas") for each in wanted):
                sign = self._body.declare("sign", f"int8 := {sign}")
        tried = self._has_use_for_one_row(wanted, old)
        tried = tried and self._one_row(body, wanted, rows, old, sign, events)
        with body.when("NOT FOUND" if tried else None):
            for each in wanted:
                if callable(each.of_many):
                    source, (changed,) = self._versions_of(rows, old, [each])
                    where = _where(changed, _keyed(each.key))
                    body.add(each.of_many(f"{source}{where}", 'r."#sign"' if old else sign))
            if together := [each for each in wanted if isinstance(each.of_many, str)]:
                self._aggregate(body, together, *self._versions_of(rows, old, together), events)

    def _has_use_for_one_row(self, wanted: list[_Wanted], old: str | None) -> bool:
        """The table's own keys are as quickly had from any number of new or deleted rows."""
        is_plain = all(each.key and each.key == self.table.identity for each in wanted)
        return self.events is TRANSITIONS and bool(old or self._on_any_event or not is_plain)

    def _aggregate(
        self, body: Body, wanted: list[_Wanted], source: str, changed: list[str], events: list[str]
    ) -> None:
        """SELECT <each aggregate> FILTER (WHERE <the row counts for it>) INTO <each variable>"""
        listed = ",\n  ".join(
            f"{each.of_many}{f' FILTER ({where.strip()})' * bool(where)}"
            for each, test in zip(wanted, changed, strict=True)
            for where in [_where(self._applies(each, events), test, _keyed(each.key))]
        )
        into = ", ".join(each.variable for each in wanted)
        body.add(f"SELECT {listed}\nINTO {into} FROM {source};")

    def _one_row(
        self,
        body: Body,
        wanted: list[_Wanted],
        rows: str,
        old: str | None,
        sign: str,
        events: list[str],
    ) -> bool:
        """SELECT <each value> INTO <each variable> FROM <the rows> WHERE <there is only one>"""
        unit, table, values = self._unit, self.table, {}
        versions = [("r", "1"), ("o", "-1")] if old else [("r", sign)]
        keys = {column for each in wanted for column in each.key}
        for each in wanted:
            own = [self._applies(each, events), _keyed(each.key)]
            if old and each.columns is not None:
                if not each.columns - keys:
                    continue
                own.append(unit.differ(each.columns - keys, "r", "o"))
            applies = " AND ".join(filter(None, own)) or "true"
            values[each.variable] = pick(applies, each.of_one(versions))
        for name, alias in self._versions.items():
            values[name] = f"ARRAY[{unit.row(table, alias if old else 'r')}]"
        source, only = f"{rows} AS r", f"NOT EXISTS (SELECT FROM {rows} OFFSET 1)"
        if old:
            source += f", {old} AS o"
            only += f" AND NOT {unit.differ(keys, 'r', 'o')}"
            if table.kind == "p":
                only += f" AND NOT EXISTS (SELECT FROM {old} OFFSET 1)"
        listed = ",\n  ".join(values.values())
        select = f"SELECT {listed}\nINTO {', '.join(values)}" if values else "PERFORM"
        body.add(f"{select} FROM {source} WHERE {only};")
        return bool(wanted)

    def _applies(self, wanted: _Wanted, events: list[str]) -> str:
        return " AND ".join(filter(None, [wanted.only_if, self.during(wanted.events, events)]))

    def _versions_of(
        self, new: str, old: str | None, wanted: list[_Wanted]
    ) -> tuple[str, list[str]]:
        """A FROM item `r` for all row versions, and for each of `wanted` the condition that one of
        its columns changed.

        A row's two versions have the same place in the transition tables, and cancel out if they
        are equal. A window sorts, and so stays within work_mem where a join, planned for one row
        and then given a million, would not.
        """
        if not old:
            return f"{new} AS r", [""] * len(wanted)
        listed = select_list("t", self._unit.plan.columns[self.table])
        listed += ", " * bool(listed) + "row_number() OVER ()"
        both = (
            f'SELECT {listed} AS "#place", 1 AS "#sign" FROM {new} AS t\n'
            f"  UNION ALL SELECT {listed}, -1 FROM {old} AS t"
        )
        sets = list(dict.fromkeys(each.columns for each in wanted if each.columns is not None))
        nets = ["u.*"]
        for n, columns in enumerate(sets, 1):
            same = ['u."#place"', *(self._unit.compared(c, "u") for c in by_name(columns))]
            nets.append(
                f'sum(u."#sign") OVER (PARTITION BY {", ".join(same)}) <> 0 AS "#changed{n}"'
            )
        tests = [
            "" if each.columns is None else f'r."#changed{sets.index(each.columns) + 1}"'
            for each in wanted
        ]
        return f"(SELECT {', '.join(nets)}\n  FROM ({both}) AS u) AS r", tests


def _keyed(columns: Columns) -> str:
    """The condition that the row `r` has such a key; empty if every row has."""
    nullable = tuple(column for column in columns if not column.not_null)
    return has_key("r", nullable) if nullable else ""


def _where(*tests: str) -> str:
    """A WHERE clause, or nothing."""
    return f" WHERE {' AND '.join(filter(None, tests))}" if any(tests) else ""
