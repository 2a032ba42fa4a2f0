"""What `srml.repair` returns: each value that differs from before, once."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from srml_pg.engine.coercion import read
from srml_pg.engine.judge import Judge
from srml_pg.engine.nodes import Failure
from srml_pg.engine.values import spell
from srml_pg.plan.checks import BoundRule
from srml_pg.plan.plan import by_name
from srml_pg.plan.tables import Column, Table
from srml_pg.rows.minidom import Image, MiniDom, key_types, records, same_key
from srml_pg.server.database import batches, cursor, fetch
from srml_pg.server.violations import Scan, Violation, as_row


class Versions(NamedTuple):
    key: str | None
    before: Image
    after: Image


class Changes:
    """The changes to one table.

    Where its rules read relatives, triggers correct it too, each time that one of those is
    repaired. Such a table's changes are found at the end, against a snapshot from the start.
    """

    def __init__(self, scan: Scan, table: Table, rules: list[BoundRule]) -> None:
        self.targets = by_name({rule.target for rule in rules if rule.target})
        self._scan = scan
        self._table = table
        self._rules = rules
        self._shape = scan.evaluation.shapes[table]
        self._image = scan.verdicts.image(table, "r")
        self._start = None
        if not all(rule.local for rule in rules):
            # Nothing is read until the end, by when each row that was updated has an xmax.
            sql = f"SELECT to_json({self._image})::text FROM {table.sql} AS r WHERE r.xmax <> 0"
            self._start = cursor(sql)

    def differ(self, row: Versions) -> bool:
        return any(self._text(row.before, t) != self._text(row.after, t) for t in self.targets)

    def written(self, rows: list[Versions]) -> Iterator[Violation]:
        """For rows that repair has just written, those changes that `rest` will not find."""
        if self._start is not None:
            rows = [row for row in rows if self.identity(row.before) != self.identity(row.after)]
        return self._scan.evaluation.in_parts(rows, self._listed)

    def rest(self) -> Iterator[Violation]:
        identity = self._table.identity
        for batch in batches(self._start) if self._start else ():
            probe = (
                f"SELECT json_build_array({self._scan.verdicts.key(self._table)}::text,"
                f" {self._image})::text FROM {self._table.sql} AS r WHERE {same_key(identity)}"
                " AND srml._outcome(r.xmin) = 'in progress' OFFSET 0"
            )
            sql = f"SELECT ours.* FROM {records(key_types(identity))} AS k, LATERAL ({probe}) ours"
            keys = [self.identity(image) for image in batch]
            before = {tuple(key.values()): image for key, image in zip(keys, batch, strict=True)}
            ours = fetch(sql, [json.dumps(keys, ensure_ascii=False)])
            rows = [
                Versions(key, earlier, image)
                for key, image in map(json.loads, ours)
                if (earlier := before.get(tuple(self.identity(image).values())))
            ]
            yield from self._scan.evaluation.in_parts(rows, self._listed)

    def identity(self, image: Image) -> dict[str, str | None]:
        return {c.name: image[self._shape.places[c.name]] for c in self._table.identity}

    def _text(self, image: Image, column: Column) -> str | None:
        text = image[self._shape.places[column.name]]
        return None if text is None else spell(read(text, column.type))

    def _listed(self, dom: MiniDom, rows: Sequence[Versions]) -> Iterator[Violation]:
        judge, found = Judge(), []
        for target in self.targets:
            place, rules = self._shape.places[target.name], self._writers(target)
            texts = ((self._text(r.before, target), self._text(r.after, target)) for r in rows)
            changed = [(n, old, new) for n, (old, new) in enumerate(texts) if old != new]
            # With its old value put back, a row shows which rule it broke, and in what words.
            images = [
                [*rows[n].after[:place], rows[n].before[place], *rows[n].after[place + 1 :]]
                for n, _, _ in changed
            ]
            nodes = dom.rows(self._table, images, current=False)
            parts = [p for rule in rules for each in rule.rule.instances for p in each.message]
            asked = rules if len(parts) > 1 or not isinstance(parts[0], str) else ()
            plain = tuple(
                p if isinstance(p, str) else "?" for p in rules[0].rule.instances[0].message
            )
            for (n, old, new), node in zip(changed, nodes, strict=True):
                broken = ((r, f.message) for r in asked for f in judge.failures(r.rule, node))
                rule, message = next(broken, (rules[0], plain))
                failure = Failure(0, None, old, new, message)
                found.append((n, self._scan.evaluation.report(rule, failure, rows[n].key)))
        return (as_row(report) for _, report in sorted(found, key=lambda pair: pair[0]))

    def _writers(self, target: Column) -> list[BoundRule]:
        return [rule for rule in self._rules if rule.target == target]
