"""Runs the evaluator on rows: the authority behind all that generated SQL cannot prove."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from srml_pg.engine.coercion import as_stored
from srml_pg.engine.corrections import Change, settle
from srml_pg.engine.judge import Judge
from srml_pg.engine.nodes import Failure
from srml_pg.engine.values import spell
from srml_pg.expressions.tree import Step
from srml_pg.plan import violations
from srml_pg.plan.checks import BoundField, BoundRule, Check, ColumnTest, Hop
from srml_pg.plan.plan import Plan
from srml_pg.plan.tables import Table
from srml_pg.rows.minidom import MAX_ROWS, AsOwner, Crowded, Image, MiniDom, Row, Shape

if TYPE_CHECKING:
    from srml_pg.engine.constraints import Constraint
    from srml_pg.plan.catalog import Fetch

T = TypeVar("T")
R = TypeVar("R")

TEXT_FUNCTION = "srml._text"

Report = dict[str, Any]
"""A violation as in `plan.violations`. Its key is still JSON text, so that no digit is lost."""


class Suspect(NamedTuple):
    """A row that SQL could not prove, and the checks in doubt."""

    key: str | None
    checks: list[Check]
    row: Row
    old: Row | None


class Evaluation:
    """One plan, ready to judge. It keeps no row from one call to the next."""

    def __init__(
        self,
        plan: Plan,
        fetch: Fetch,
        images: Sequence[str] | None = None,
        as_owner: AsOwner | None = None,
    ) -> None:
        """`images` are those of an earlier Evaluation of this plan, and save generating them.

        `as_owner` is for a caller who may be another role than the owner of the rules' tables.
        """
        self.plan = plan
        known: Sequence[str | None] = images or [None for _ in plan.columns]
        self.shapes = {
            table: Shape(table, columns, image)
            for (table, columns), image in zip(plan.columns.items(), known, strict=True)
        }
        self._fetch = fetch
        self._as_owner = as_owner
        self._templates: dict[tuple[Check, int], Report] = {}
        self._constraints: dict[BoundField, tuple[Constraint, ...]] = {}
        self._part = MAX_ROWS

    @property
    def images(self) -> list[str]:
        return [shape.image_sql("r", TEXT_FUNCTION) for shape in self.shapes.values()]

    def new_dom(self, limited: Collection[Hop] = ()) -> MiniDom:
        return MiniDom(self.shapes, self._fetch, TEXT_FUNCTION, limited, self._as_owner)

    def in_parts(
        self, rows: Sequence[T], work: Callable[[MiniDom, Sequence[T]], Iterable[R]]
    ) -> Iterator[R]:
        """The results of `work` on as many rows at a time as fit in a mini-DOM."""
        while rows:
            part = rows[: self._part]
            dom = self.new_dom(self._descents)
            try:
                results = list(work(dom if len(part) > 1 else self.new_dom(), part))
            except Crowded:
                self._part = max(len(part) // 4, 2) if len(part) > 2 else 1
                continue
            if len(part) == self._part and dom.size < MAX_ROWS // 3:
                self._part *= 2
            rows = rows[len(part) :]
            yield from results

    @cached_property
    def _descents(self) -> set[Hop]:
        """Hops to rows that no two rows of a batch share. Smaller parts would only load the
        shared ones, such as siblings, again and again."""
        walks = [w for c in self.plan.checks for w in (*c.reads, *c.message_reads) if w]
        shared = {walk[-1] for walk in walks if any(h.up or h.link.by_value for h in walk)}
        return {walk[-1] for walk in walks} - shared

    def suspects(self, dom: MiniDom, listed: Sequence[Sequence[Any]]) -> list[Suspect]:
        """Reads rows of one table, as `Verdicts.suspects` selects them."""
        keys, numbers, images, olds = zip(*listed, strict=True)
        checks = [[self.plan.checks[n] for n in row if n is not None] for row in numbers]
        table = checks[0][0].table
        rows = dom.rows(table, images)
        before = dom.rows(table, olds, current=False) if olds[0] else [None] * len(rows)
        return list(map(Suspect, keys, checks, rows, before))

    def judge(self, listed: Sequence[Sequence[Any]]) -> Iterator[Report]:
        return self.in_parts(listed, lambda dom, part: self.violations(self.suspects(dom, part)))

    def violations(self, suspects: list[Suspect]) -> Iterator[Report]:
        judge = Judge()
        for suspect in suspects:
            for check in suspect.checks:
                for failure in self._failures(judge, check, suspect):
                    yield self.report(check, failure, suspect.key)

    def settle(self, rules: list[BoundRule], rows: list[Row]) -> list[Change]:
        return settle(Judge(), [(rule.rule, rows) for rule in rules])

    def invariant_corrections(self, table: Table) -> list[BoundRule]:
        return [rule for rule in self.plan.corrections if rule.table == table and not rule.on]

    def wanted(
        self, number: int, new: Image, old: Image | None, stored: Image | None
    ) -> Image | None:
        """The one value that a rule would write to a row; or None and the cause, if a stamp cannot
        be computed. None if there is nothing to write."""
        rule, dom = self.plan.checks[number], self.new_dom()
        assert isinstance(rule, BoundRule)
        before = dom.rows(rule.table, [old], current=False)[0] if old else None
        row = dom.unstored(rule.table, new, stored, rule if rule.on else None, before)
        judge = Judge()
        for _, value in judge.corrections(rule.rule, row, before):
            return [None if value is None else spell(value)]
        for failure in judge.failures(rule.rule, row, before) if rule.on else ():
            return [None, failure.cause]
        return None

    def report(self, check: Check, failure: Failure, key: str | None) -> Report:
        if (check, failure.instance) not in self._templates:
            template = violations.template(self.plan, check, failure.instance)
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
            return [Failure(0, None, None, None, (_required(),))] if check.required else []
        from srml_pg.engine.facets import constraints, first_broken  # Most plans have no XSD.

        if check not in self._constraints:
            self._constraints[check] = constraints(check.type, check.target.type.kind)
        broken = first_broken(self._constraints[check], as_stored(value, check.target.type))
        return [Failure(0, None, spell(value), None, (broken.message,))] if broken else []


def _required() -> str:
    from srml_pg.sqlgen.error_guards import REQUIRED  # Only a refusal pays for the import.

    return REQUIRED


def _null(step: object) -> str | None:
    """The column whose NULL made `step` select nothing."""
    test = step.test if isinstance(step, Step) else None
    if isinstance(test, ColumnTest):
        return test.column.name
    if not (isinstance(test, Hop) and test.up and not test.recursive):
        return None
    return next((column.name for column in test.near if not column.not_null), None)
