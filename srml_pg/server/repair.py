"""`srml.repair`: corrects stored rows, a batch at a time, beside live writers."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any

import plpy

from srml_pg.engine.corrections import MAX_PASSES, NeverSettles
from srml_pg.plan.checks import BoundRule
from srml_pg.plan.plan import Plan, walks_to
from srml_pg.plan.tables import Column, Table
from srml_pg.rows.minidom import Image, MiniDom, key_types, records, same_key
from srml_pg.server.cancellation import interruptible
from srml_pg.server.database import batches, cursor, fetch
from srml_pg.server.errors import never_settles
from srml_pg.server.owner_rights import cleaning_up
from srml_pg.server.repair_report import Changes, Versions
from srml_pg.server.repair_update import AT_PLACE, PLACE, Place, Updater, nothing_deferred
from srml_pg.server.violations import Scan, Violation

Found = tuple[Place, str | None, Image]
"""A row as it was read: its place, its key as JSON, and its values."""

_REFUSALS = ("22", "23", "P0001")
"""Classes of error that are about one row: bad data, a constraint, a trigger's RAISE."""

_ENDLESS = (
    f"Rows were still changing after {MAX_PASSES} passes. Either rules undo each other, or a chain "
    "of corrections is longer than that, or writers keep adding bad rows."
)


def repair(name: str) -> Iterator[Violation]:
    scan = Scan(name)
    with nothing_deferred(), cleaning_up():
        with interruptible():
            scan.tables = list(dict.fromkeys(rule.table for rule in scan.plan.corrections))
            repairs = [_TableRepair(scan, table) for table in scan.tables]
            needed = _passes_needed(scan.plan)
        for _ in range(needed or MAX_PASSES):
            for each in repairs:
                yield from each.sweep()
            if not any(each.busy for each in repairs):
                break
        else:
            # With no cycle, what is left was written since the repair began.
            if not needed:
                never_settles((r.id for each in repairs if each.busy for r in each.rules), _ENDLESS)
        for each in repairs:
            yield from each.finish()


def _passes_needed(plan: Plan) -> int | None:
    """None where corrections can go on from row to row for any distance."""
    chained = [rule for rule in plan.corrections if not _stands_alone(rule)]
    if any(any(walks_to(rule, rule)) or len(plan.cycle_of(rule)) > 1 for rule in chained):
        return None
    return min(2 + len(chained), MAX_PASSES)


def _stands_alone(rule: BoundRule) -> bool:
    """Only an UPDATE brings a generated column up to date."""
    return rule.local and not any(column.generated for column in rule.reads[()])


class _TableRepair:
    def __init__(self, scan: Scan, table: Table) -> None:
        self.rules = scan.evaluation.invariant_corrections(table)
        self.busy = False
        """The last sweep changed a row, or found that someone else had."""
        self._scan = scan
        self._table = table
        self._done = False
        self._left = 0
        self._reason = ""
        self._changes = Changes(scan, table, self.rules)
        number = scan.tables.index(table)
        self._updater = Updater(table, self._changes.targets, scan.row.search_path, number)
        verdicts, query = scan.verdicts, scan.verdicts.query()
        self._select = (
            "SELECT json_build_array(json_build_object('relation', r.tableoid, 'place', r.ctid),"
            f" {verdicts.key(table)}::text, {verdicts.image(table, 'r')})::text"
            f" FROM {table.sql} AS r"
        )
        proved = verdicts.holds(self.rules, query)
        self._suspects = f"{self._select} {query.joins} WHERE NOT {proved}"

    def sweep(self) -> Iterator[Violation]:
        self.busy = False
        if self._done:
            return
        self._left = 0
        for batch in batches(cursor(self._suspects)):
            # Where SQL proves nothing every row comes here, and most need no lock.
            slow = any(rule in self._scan.verdicts.slow for rule in self.rules)
            yield from self._changes.written(self._attempt(self._dirty(batch) if slow else batch))
            self._scan.progress(self._table, batch[-1][0]["place"])
        self._scan.progress(self._table, None)
        simple = bool(self._table.identity) and all(map(_stands_alone, self.rules))
        self._done = simple and not self._left

    def finish(self) -> Iterator[Violation]:
        if self._left:
            plpy.warning(
                f"rows of {self._table.label} that could not be corrected: {self._left}",
                detail=f"The last of them: {self._reason}",
                hint="srml.violations lists what is wrong with them.",
            )
        self._updater.close()
        yield from self._changes.rest()

    def _dirty(self, rows: list[Found]) -> list[Found]:
        try:
            return [row for row, _ in self._scan.evaluation.in_parts(rows, self._wanted)]
        except NeverSettles:
            return rows

    def _attempt(self, rows: list[Found]) -> list[Versions]:
        """One refused row must not stop the rest. A batch that fails is tried again without the
        rows that the error names, or else in halves."""
        while rows:
            try:
                with plpy.subtransaction():
                    return self._correct(rows)
            except (plpy.SPIError, NeverSettles) as error:
                if isinstance(error, plpy.SPIError) and not error.sqlstate.startswith(_REFUSALS):
                    raise
                self._reason = str(error).rpartition("\n")[2]
                named = self._named_by(error)
            others = [row for row in rows if len(rows) > 1 and _canonical(row[1]) not in named]
            if len(others) == len(rows):
                half = len(rows) // 2
                return self._attempt(rows[:half]) + self._attempt(rows[half:])
            self._left += len(rows) - len(others)
            rows = others
        return []

    def _named_by(self, error: Any) -> set[str]:
        if not (self._table.identity and str(error).startswith("Validation Error: ")):
            return set()
        try:
            violations = json.loads(error.spidata[1], parse_float=str)
            keys = [v["key"] for v in violations if v["relation"] == self._table.label]
        except (ValueError, TypeError, KeyError):  # A user's own error in the same words.
            return set()
        return {json.dumps(key, sort_keys=True) for key in keys if key}

    def _correct(self, rows: list[Found]) -> list[Versions]:
        """Rows are locked and then read again, so that no writer's value is overwritten."""
        locked = self._lock(rows)
        # A row with no key cannot be followed once it has been updated. The next sweep meets it.
        self.busy |= len(locked) < len(rows)
        wanted = list(self._scan.evaluation.in_parts(locked, self._wanted))
        if not wanted:
            return []
        places = self._updater.update([(row[0], values) for row, values in wanted])
        read = self._read(list(places.values()), PLACE, AT_PLACE)
        stored = {tuple(place.values()): (key, image) for place, key, image in read}
        shape, results = self._scan.evaluation.shapes[self._table], []
        for number, ((_, key, before), values) in enumerate(wanted):
            if number in places:
                # A row that a trigger has updated once more is taken to hold what was written.
                given = [values.get(c, text) for c, text in zip(shape.columns, before, strict=True)]
                key, after = stored.get(tuple(places[number].values()), (key, given))
                results.append(Versions(key, before, after))
        results = list(filter(self._changes.differ, results))
        if len(results) < len(wanted):
            self._left += len(wanted) - len(results)
            self._reason = "a trigger or a rule undid the correction"
        self.busy |= bool(results)
        return results

    def _lock(self, rows: list[Found]) -> list[Found]:
        identity, strength = self._table.identity, " FOR NO KEY UPDATE"
        if not identity:
            return self._read([place for place, _, _ in rows], PLACE, AT_PLACE + strength)
        keys = [self._changes.identity(image) for _, _, image in rows]
        return self._read(keys, key_types(identity), same_key(identity) + strength)

    def _read(self, keys: list[dict[str, Any]], types: dict[str, str], where: str) -> list[Found]:
        # OFFSET 0 keeps it one probe for each row.
        probe = f"{self._select} WHERE {where} OFFSET 0"
        sql = f"SELECT found.* FROM {records(types)} AS k, LATERAL ({probe}) AS found"
        return list(map(json.loads, fetch(sql, [json.dumps(keys, ensure_ascii=False)])))

    def _wanted(
        self, dom: MiniDom, rows: Sequence[Found]
    ) -> Iterator[tuple[Found, dict[Column, str | None]]]:
        nodes = dom.rows(self._table, [image for _, _, image in rows])
        targets = {id(rule.rule): rule.target for rule in self.rules if rule.target}
        values: dict[object, dict[Column, str | None]] = {}
        for change in self._scan.evaluation.settle(self.rules, nodes):
            values.setdefault(change.node, {})[targets[id(change.rule)]] = change.failure.expected
        return ((row, values[n]) for row, n in zip(rows, nodes, strict=True) if n in values)


def _canonical(key: str | None) -> str:
    return json.dumps(json.loads(key or "null", parse_float=str), sort_keys=True)
