"""Runs the evaluator on rows: the authority behind all that generated SQL cannot prove."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from srml_pg.engine.correcting import Change, NeverSettles, settle
from srml_pg.engine.facets import constraints, first_broken
from srml_pg.engine.judging import Judge
from srml_pg.engine.nodes import Failure
from srml_pg.engine.values import spell
from srml_pg.language.tree import Step
from srml_pg.tables import reports
from srml_pg.tables.bound import BoundField, BoundRule, Check, ColumnTest, Hop
from srml_pg.tables.catalog import Table
from srml_pg.tables.introspection import Fetch
from srml_pg.tables.minidom import Image, MiniDom, Row, Shape
from srml_pg.tables.plan import Plan, depends
from srml_pg.tables.sqlgen import REQUIRED

TEXT_FUNCTION = "srml._text"

Report = dict[str, Any]
"""A violation as in `reports`. Its key is still JSON text, so that no digit of it is lost."""


@dataclass(frozen=True)
class Suspect:
    """A row that SQL could not prove, and the checks in doubt."""

    key: str | None
    checks: list[Check]
    row: Row
    old: Row | None


class Evaluation:
    """One plan, ready to judge. It keeps no row from one call to the next."""

    def __init__(self, plan: Plan, fetch: Fetch) -> None:
        self.plan = plan
        self.shapes = {table: Shape(table, columns) for table, columns in plan.columns.items()}
        self._fetch = fetch
        self._templates: dict[tuple[Check, int], Report] = {}
        self._constraints = {
            check: constraints(check.type, check.target.type.kind)
            for check in plan.checks
            if isinstance(check, BoundField)
        }

    def new_dom(self) -> MiniDom:
        return MiniDom(self.shapes, self._fetch, TEXT_FUNCTION)

    def suspects(self, listed: Sequence[Sequence[Any]]) -> list[Suspect]:
        """Reads rows of one table, as `Verdicts.suspects` selects them."""
        keys, numbers, images, olds = zip(*listed, strict=True)
        checks = [[self.plan.checks[n] for n in row if n is not None] for row in numbers]
        dom, table = self.new_dom(), checks[0][0].table
        rows = dom.rows(table, images)
        before = dom.rows(table, olds, current=False) if olds[0] else [None] * len(rows)
        return list(map(Suspect, keys, checks, rows, before))

    def violations(self, suspects: list[Suspect]) -> Iterator[Report]:
        judge = Judge()
        for suspect in suspects:
            for check in suspect.checks:
                for failure in self._failures(judge, check, suspect):
                    yield self.report(check, failure, suspect.key)

    def rehearse(self, suspects: list[Suspect]) -> Iterator[Report]:
        """What enforcing would correct in these rows, and what it would then refuse."""
        table = suspects[0].row.shape.table
        events = any(check.on for check in suspects[0].checks)
        invariants = [check for check in self.plan.checks_on(table) if not check.on]
        by_row = {suspect.row: suspect for suspect in suspects}
        for batch in [[suspect] for suspect in suspects] if events else [suspects]:
            allowed = batch[0].checks if events else invariants
            rules = {id(r.rule): r for r in self.plan.corrections if r in allowed}
            try:
                changes = self.settle(list(rules.values()), [s.row for s in batch], batch[0].old)
            except NeverSettles as error:
                restless = next(rule for rule in rules.values() if rule.id in error.rule_ids)
                yield {**reports.unsettled(self.plan, restless), "action": "would refuse"}
                continue
            for change in changes:
                assert isinstance(change.node, Row)
                rule, suspect = rules[id(change.rule)], by_row[change.node]
                yield {**self.report(rule, change.failure, suspect.key), "action": "would correct"}
                readers = (c for c in invariants if depends(c, rule) and c not in suspect.checks)
                suspect.checks.extend(readers)
        for report in self.violations(suspects):
            yield {**report, "action": "would refuse"}

    def settle(self, rules: list[BoundRule], rows: list[Row], old: Row | None) -> list[Change]:
        return settle(Judge(), [(rule.rule, rows) for rule in rules], old)

    def invariant_corrections(self, table: Table) -> list[BoundRule]:
        return [rule for rule in self.plan.corrections if rule.table == table and not rule.on]

    def wanted(
        self, number: int, new: Image, old: Image | None, stored: Image | None
    ) -> Image | None:
        """The one value that a rule would write to a row, or None if it would write nothing."""
        rule, dom = self.plan.checks[number], self.new_dom()
        assert isinstance(rule, BoundRule)
        # On INSERT, PL/pgSQL's OLD reads as a row of NULLs, which is as good as none.
        before = dom.rows(rule.table, [old], current=False)[0] if old else None
        row = dom.unstored(rule.table, new, stored)
        for _, value in Judge().corrections(rule.rule, row, before):
            return [None if value is None else spell(value)]
        return None

    def report(self, check: Check, failure: Failure, key: str | None) -> Report:
        if (check, failure.instance) not in self._templates:
            template = reports.template(self.plan, check, failure.instance)
            self._templates[check, failure.instance] = template
        return {
            **self._templates[check, failure.instance],
            "key": key,
            "found": failure.found,
            "expected": failure.expected,
            "message": "".join(failure.message),
            "cause": failure.cause,
            "absent": ", ".join(dict.fromkeys(filter(None, map(_null, failure.absent)))) or None,
        }

    def _failures(self, judge: Judge, check: Check, suspect: Suspect) -> list[Failure]:
        if isinstance(check, BoundRule):
            return judge.failures(check.rule, suspect.row, suspect.old)
        value = suspect.row.cell(check.target).value()
        if value is None:
            return [Failure(0, None, None, None, (REQUIRED,))] if check.required else []
        broken = first_broken(self._constraints[check], value)
        return [Failure(0, None, spell(value), None, (broken.message,))] if broken else []


def _null(step: object) -> str | None:
    """The column whose NULL made `step` select nothing."""
    test = step.test if isinstance(step, Step) else None
    if isinstance(test, ColumnTest):
        return test.column.name
    return test.near[0].name if isinstance(test, Hop) and test.up else None
