"""Warn mode: what enforcing would have corrected, and what it would then have refused."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from decimal import Decimal

from srml_pg.engine.corrections import MAX_PASSES, NeverSettles, settle
from srml_pg.engine.judge import Judge
from srml_pg.engine.nodes import Failure
from srml_pg.engine.values import spell
from srml_pg.plan import violations
from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import walks_to
from srml_pg.plan.tables import Column
from srml_pg.rows.evaluator import Evaluation, Report, Suspect
from srml_pg.rows.minidom import Row

Agenda = Mapping[Check, Iterable[Row]]


def rehearse(evaluation: Evaluation, suspects: list[Suspect]) -> Iterator[Report]:
    """Corrects the mini-DOM in place of the tables, and judges the result."""
    rehearsal = _Rehearsal(evaluation, suspects)
    invariants = [c for c in evaluation.plan.checks_on(suspects[0].row.shape.table) if not c.on]
    try:
        for suspect in suspects:
            rehearsal.correct({c: [suspect.row] for c in suspect.checks if c.on}, suspect.old)
        doubted = [s.row for s in suspects if not all(check.on for check in s.checks)]
        rehearsal.correct(dict.fromkeys(invariants, doubted))
        rehearsal.spread()
    except NeverSettles as error:
        restless = next(rule for rule in evaluation.plan.corrections if rule.id in error.rule_ids)
        yield {**violations.unsettled(evaluation.plan, restless), "action": "would refuse"}
        return
    for (row, _), (rule, failure) in rehearsal.changes.items():
        report = evaluation.report(rule, failure, rehearsal.suspects[row].key)
        yield {**report, "action": "would correct"}
    for report in evaluation.violations(list(rehearsal.suspects.values())):
        yield {**report, "action": "would refuse"}


class _Rehearsal:
    def __init__(self, evaluation: Evaluation, suspects: list[Suspect]) -> None:
        self.suspects = {suspect.row: suspect for suspect in suspects}
        self.changes: dict[tuple[Row, Column | None], tuple[BoundRule, Failure]] = {}
        self._plan = evaluation.plan
        self._rules = {id(rule.rule): rule for rule in self._plan.corrections}
        self._fresh: dict[BoundRule, list[Row]] = {}

    def correct(self, agenda: Agenda, old: Row | None = None) -> None:
        work = [(r.rule, list(agenda[r])) for r in self._plan.corrections if r in agenda]
        for change in settle(Judge(), work, old) if work else ():
            row, rule, failure = change.node, self._rules[id(change.rule)], change.failure
            assert isinstance(row, Row)
            if earlier := self.changes.get((row, rule.target)):
                failure = replace(failure, found=earlier[1].found)
            self.changes[row, rule.target] = rule, failure
            self._fresh.setdefault(rule, []).append(row)

    def spread(self) -> None:
        """Goes on to the rows that read a corrected value, as the triggers of an UPDATE would."""
        for _ in range(MAX_PASSES):
            fresh, self._fresh = self._fresh, {}
            agenda: dict[Check, dict[Row, None]] = {}
            for rule, rows in fresh.items():
                for check, row in self._readers(rule, rows):
                    agenda.setdefault(check, {})[row] = None
                    if row not in self.suspects:
                        self.suspects[row] = Suspect(_key(row), [], row, None)
                    if check not in self.suspects[row].checks:
                        self.suspects[row].checks.append(check)
            self.correct(agenda)
            if not self._fresh:
                return
        raise NeverSettles([rule.id for rule in self._fresh])

    def _readers(self, rule: BoundRule, corrected: list[Row]) -> Iterator[tuple[Check, Row]]:
        for check in self._plan.checks:
            for walk in () if check.on else walks_to(check, rule):
                rows = corrected
                for hop in reversed(walk):
                    rows = list({far: None for row in rows for far in row.relatives(hop.back)})
                yield from ((check, row) for row in rows)


def _key(row: Row) -> str | None:
    """The key as JSON text, for a row that SQL did not hand over."""
    pairs = []
    for column in map(row.shape.table.column, row.shape.table.key):
        value = row.cell(column).value()
        text = "null" if value is None else spell(value)
        bare = isinstance(value, bool | None) or (isinstance(value, Decimal) and value.is_finite())
        pairs.append(f"{json.dumps(column.name)}: {text if bare else json.dumps(text)}")
    return f"{{{', '.join(pairs)}}}" if pairs else None
