"""Rules about one change to a row, such as to "approved", that read a total in that row.

The total may get its value only afterwards, by an UPDATE of its own. That one has the rule judged
again, but changes nothing of which the rule asks the old value, and so would always pass.
"""

from __future__ import annotations

from dataclasses import dataclass

from srml_pg.expressions import tree
from srml_pg.plan.checks import BoundRule, ColumnTest
from srml_pg.plan.plan import Plan, by_update
from srml_pg.plan.tables import Column, Table


@dataclass(frozen=True)
class Transition:
    rule: BoundRule
    watched: frozenset[Column]
    """An update that changes none of these is like the correction's own, which stands in for it."""
    lagging: frozenset[Column]
    """What the rule reads of its row that a later correction can change."""
    sources: tuple[BoundRule, ...]
    """Those corrections."""
    deferred: bool
    """The rule is, or any correction on which it depends."""


def transitions(plan: Plan, table: Table) -> list[Transition]:
    on_update = (c for c in plan.checks_on(table) if isinstance(c, BoundRule) and "update" in c.on)
    return [found for rule in on_update if (found := _transition(plan, rule))]


def _transition(plan: Plan, rule: BoundRule) -> Transition | None:
    feeding = plan.feeding(rule)
    own = [r for r in feeding if r.table == rule.table and (not r.on or "update" in r.on)]
    sources = tuple(filter(by_update, own))
    names = {r.target.name for r in own if r.target and set(sources) & {r, *plan.feeding(r)}}
    lagging = {c for c in rule.reads[()] if names.intersection((c.name, *c.inputs))}
    compared = _old_columns(rule)
    # Each step of a lone total is judged as it is made. Several may be corrected one by one.
    watched = compared - {source.target for source in sources if len(sources) == 1}
    if rule.corrects:
        # A stamp that marks a change of the total has its say when the total does change.
        lagging -= {rule.target, *compared}
    if not (watched and lagging):
        return None
    deferred = any(each.deferred for each in (rule, *feeding))
    return Transition(rule, frozenset(watched), frozenset(lagging), sources, deferred)


def only_old_columns(rule: BoundRule) -> set[Column]:
    """The columns of which the rule reads the old value, and nowhere the new one."""
    steps = (part.test for part in _parts(rule) if isinstance(part, tree.Step))
    reads, old = [test.column for test in steps if isinstance(test, ColumnTest)], _old_reads(rule)
    return {column for column in old if old.count(column) == reads.count(column)} - {rule.target}


def _old_columns(rule: BoundRule) -> set[Column]:
    """The columns whose old values the rule reads. In doubt, all that it reads."""
    columns = _old_reads(rule)
    uses = sum(isinstance(part, tree.Variable) and part.name == tree.OLD for part in _parts(rule))
    return set(columns if len(columns) == uses else rule.reads[()])


def _old_reads(rule: BoundRule) -> list[Column]:
    columns = []
    for part in _parts(rule):
        match part:
            case tree.Path(tree.Variable(tree.OLD), tree.Step(test=ColumnTest(column))):
                columns.append(column)
    return columns


def _parts(rule: BoundRule) -> list[tree.Expr]:
    return [part for instance in rule.rule.instances for part in tree.walk(instance.expr)]
