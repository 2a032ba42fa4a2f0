"""Warn mode: the steps of a write played through on a mini-DOM, in place of the tables."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

from srml_pg.engine.corrections import MAX_PASSES, NeverSettles, settle
from srml_pg.engine.judge import Judge
from srml_pg.engine.nodes import Failure
from srml_pg.engine.values import spell
from srml_pg.plan import violations
from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import by_update, sibling_walks, walks_to
from srml_pg.plan.tables import Column
from srml_pg.rows.evaluator import Evaluation, Report, Suspect
from srml_pg.rows.minidom import Row, before_stamp

Woken = dict[Check, dict[Row, None]]


def simulate(
    evaluation: Evaluation, listed: Sequence[Sequence[Any]], at_commit: bool
) -> Iterator[Report]:
    """What enforcing would have corrected, and what it would then have refused.

    `listed` has a row for each check that it may break. At commit those include the corrections
    that earlier statements have reported, which are made again in silence.
    """
    simulation = _Simulation(evaluation, listed)
    try:
        simulation.run(at_commit)
    except NeverSettles as error:
        restless = next(rule for rule in evaluation.plan.corrections if rule.id in error.rule_ids)
        yield {**violations.unsettled(evaluation.plan, restless), "action": "would refuse"}
        return
    for (row, _), (rule, failure) in simulation.changes.items():
        if failure.found != failure.expected:
            report = evaluation.report(rule, failure, simulation.key(row))
            yield {**report, "action": "would correct"}
    for report in (*simulation.uncomputed, *evaluation.violations(simulation.suspects())):
        yield {**report, "action": "would refuse"}


class _Simulation:
    def __init__(self, evaluation: Evaluation, listed: Sequence[Sequence[Any]]) -> None:
        self.changes: dict[tuple[Row, Column | None], tuple[BoundRule, Failure]] = {}
        self.uncomputed: list[Report] = []
        self._evaluation = evaluation
        self._plan = evaluation.plan
        self._dom = evaluation.new_dom()
        self._keys: dict[Row, str | None] = {}
        self._events: dict[tuple[Row, Row | None], list[Check]] = {}
        """The rules with `on` that apply to each row, beside its old version."""
        self._waiting: Woken = {}
        """The invariants whose corrections are still to be made."""
        self._judged: Woken = {}
        self._with_deferred = False
        self._read(listed)

    def key(self, row: Row) -> str | None:
        return self._keys.get(row) or _key(row)

    def run(self, at_commit: bool) -> None:
        self._before_rows()
        self._by_updates()
        if at_commit:
            self.changes.clear()
            self._judged = {check: rows for check, rows in self._judged.items() if check.deferred}
            self._with_deferred = True
            self._by_updates()

    def suspects(self) -> list[Suspect]:
        due = (c for c in self._plan.checks if self._with_deferred or not c.deferred)
        found = [Suspect(self.key(r), [c], r, None) for c in due for r in self._judged.get(c, ())]
        for (row, old), checks in self._events.items():
            own = [c for c in checks if not c.corrects and (self._with_deferred or not c.deferred)]
            found.append(Suspect(self.key(row), own, row, old))
        return found

    def _read(self, listed: Sequence[Sequence[Any]]) -> None:
        nodes: dict[object, Row] = {}
        olds: dict[object, Row] = {}
        met: Counter[object] = Counter()
        batches: dict[object, list[Row]] = {}
        # Of two versions of a row the stored one must come last, to be what its relatives see.
        for key, (number,), image, old in sorted(
            listed, key=lambda s: not self._plan.checks[s[1][0]].on
        ):
            check = self._plan.checks[number]
            same = check.table, tuple(image)
            met[check, same] += not check.table.identity  # Equal rows without a key are several.
            place = (*same, met[check, same])
            if place not in nodes:
                (nodes[place],) = self._dom.rows(check.table, [image])
                nodes[place].batch = batches.setdefault(check.table, [])
                nodes[place].batch.append(nodes[place])
            row = nodes[place]
            self._keys[row] = key
            if not check.on:
                self._wake(check, [row])
                continue
            if old and (place, tuple(old)) not in olds:
                (olds[place, tuple(old)],) = self._dom.rows(check.table, [old], current=False)
            before = olds[place, tuple(old)] if old else None
            self._events.setdefault((row, before), []).append(check)

    def _before_rows(self) -> None:
        """Each written row in turn, with those that its statement inserted later still unseen."""
        self._replace_given_totals()
        stamped = [pair for pair, checks in self._events.items() if any(c.corrects for c in checks)]
        self._dom.hidden.update(row for row, old in stamped if old is None)
        for row, old in stamped:
            self._dom.hidden.discard(row)
            self._before_row(row, old, self._events[row, old])
        rules = [rule for rule in self._plan.corrections if rule.local and not rule.on]
        rows = {row: None for rule in rules for row in self._waiting.get(rule, ())}
        self._correct([(rule, [r for r in rows if r.shape.table == rule.table]) for rule in rules])

    def _replace_given_totals(self) -> None:
        """A total that an update gave is corrected before the row is stored, and so no rule with
        `on` sees it. One that depends on the row's siblings is spared until afterwards."""
        for rule in filter(by_update, self._plan.corrections):
            assert rule.target
            given = [
                row
                for row, old in self._events
                if old
                and row in self._waiting.get(rule, ())
                and row.texts([rule.target]) != old.texts([rule.target])
            ]
            if given and not sibling_walks(rule):
                self._correct([(rule, given)])

    def _before_row(self, row: Row, old: Row | None, events: list[Check]) -> None:
        own = [rule for rule in self._plan.corrections if rule.table == row.shape.table]
        for rule in own:
            if rule in events and not rule.volatile:
                self._stamp(rule, row, old)
            elif rule.local and not rule.on:
                self._correct([(rule, [row])])
        self._correct([(rule, [row]) for rule in own if rule.local and not rule.on])

    def _stamp(self, rule: BoundRule, row: Row, old: Row | None) -> None:
        assert rule.target
        cell = row.cell(rule.target)
        given = cell.value()
        # Its siblings must not see what the writer gave for it.
        if any(walks_to(rule, rule)):
            cell.write(before := before_stamp(rule, row, old))
            if before is not None and not any(Judge().corrections(rule.rule, row, old)):
                cell.write(given)  # The stamp keeps the old value, which may still be a correction.
        found = None if given is None else spell(given)
        for failure, value in Judge().corrections(rule.rule, row, old):
            cell.write(value)
            self._note(rule, row, replace(failure, found=found))
            return
        for failure in Judge().failures(rule.rule, row, old):
            self.uncomputed.append(self._evaluation.report(rule, failure, self.key(row)))

    def _by_updates(self) -> None:
        turns = 1 + sum(bool(self._plan.sources_in_table(r)) for r in self._plan.corrections)
        for _ in range(turns * MAX_PASSES):
            due = [r for r in self._plan.corrections if self._with_deferred or not r.deferred]
            due = [rule for rule in due if by_update(rule) and self._waiting.get(rule)]
            if not due:
                return
            due = [r for r in due if not any(s in due for s in self._plan.sources_in_table(r))]
            for table in dict.fromkeys(rule.table for rule in due):
                self._update([(r, list(self._waiting.pop(r))) for r in due if r.table == table])
        raise NeverSettles([rule.id for rule in due])

    def _update(self, work: list[tuple[BoundRule, list[Row]]]) -> None:
        """As one UPDATE does, it computes all rows before it writes any."""
        judge = Judge()
        found = [
            (rule, row, correction)
            for rule, rows in work
            for row in rows
            for correction in judge.corrections(rule.rule, row)
        ]
        table = work[0][0].table
        rows = list({row: None for _, row, _ in found})
        olds = self._dom.rows(table, [row.image for row in rows], current=False)
        for rule, row, (failure, value) in found:
            assert failure.slot
            failure.slot.write(value)
            self._note(rule, row, failure)
        checks = self._plan.checks_on(table)
        events = [check for check in checks if "update" in check.on]
        for row, old in zip(rows, olds, strict=True):
            self._before_row(row, old, events)
            # Its rules with `on` judge the row as this UPDATE leaves it.
            (written,) = self._dom.rows(table, [row.image], current=False)
            self._events[written, old] = events
        for check in checks:
            if check.local and not (check.on or check.deferred):
                self._wake(check, rows)

    def _correct(self, work: list[tuple[BoundRule, list[Row]]]) -> None:
        rules = {id(rule.rule): rule for rule, _ in work}
        for change in settle(Judge(), [(rule.rule, rows) for rule, rows in work]) if work else ():
            assert isinstance(change.node, Row)
            self._note(rules[id(change.rule)], change.node, change.failure)

    def _note(self, rule: BoundRule, row: Row, failure: Failure) -> None:
        """Records a change, and wakes the rows that read it, as the triggers of a write would."""
        if earlier := self.changes.get((row, rule.target)):
            failure = replace(failure, found=earlier[1].found)
        self.changes[row, rule.target] = rule, failure
        for check in self._plan.checks:
            for walk in () if check.on else walks_to(check, rule):
                rows = [row]
                for hop in reversed(walk):
                    rows = list({far: None for near in rows for far in near.relatives(hop.back)})
                self._wake(check, rows)

    def _wake(self, check: Check, rows: Iterable[Row]) -> None:
        woken = dict.fromkeys(rows)
        self._judged.setdefault(check, {}).update(woken)
        if check.corrects:
            self._waiting.setdefault(check, {}).update(woken)


def _key(row: Row) -> str | None:
    """The key as JSON text, for a row that SQL did not hand over."""
    pairs = []
    for column in map(row.shape.table.column, row.shape.table.key):
        value = row.cell(column).value()
        text = "null" if value is None else spell(value)
        bare = isinstance(value, bool | None) or (isinstance(value, Decimal) and value.is_finite())
        pairs.append(f"{json.dumps(column.name)}: {text if bare else json.dumps(text)}")
    return f"{{{', '.join(pairs)}}}" if pairs else None
