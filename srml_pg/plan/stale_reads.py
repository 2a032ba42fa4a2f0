"""Load warnings for rules whose outcome stands although they read a value before it is right:
those with `on`, which run once, and corrections that go on from their own last value."""

from __future__ import annotations

from collections.abc import Iterator

from srml_pg.plan.checks import BoundRule
from srml_pg.plan.doubts import Doubt
from srml_pg.plan.plan import Plan, by_update, goes_on_from_target, sibling_walks, walks_to
from srml_pg.plan.transitions import only_old_columns, transitions
from srml_pg.rules.model import Rule


def stale_reads(plan: Plan) -> Iterator[tuple[Rule, Doubt]]:
    for rule in plan.checks:
        if isinstance(rule, BoundRule) and rule.on:
            for find in (_earlier_rows, _second_verdict, _until_commit, _own_total, _unseen_row):
                yield from ((rule.rule, doubt) for doubt in find(plan, rule))
        elif isinstance(rule, BoundRule) and rule.corrects:
            yield from ((rule.rule, doubt) for doubt in _passing_value(plan, rule))


def _passing_value(plan: Plan, rule: BoundRule) -> Iterator[Doubt]:
    """`least(discount, total)` does not come back up after `total` has dipped for a moment."""
    if not goes_on_from_target(rule):
        return
    passing = [r for r in plan.feeding(rule) if by_update(r) and r is not rule]
    passing += [rule] * any(walks_to(rule, rule))
    if passing and passing[0].target:
        name = f"{passing[0].table.label}.{passing[0].target.name}"
        cause = f"it goes on from its own value, and so may keep what {name} gave it on the way"
        yield Doubt(cause, "Keep what the writer gave in another column, or make it an assertion.")


def _earlier_rows(plan: Plan, rule: BoundRule) -> Iterator[Doubt]:
    """A stamp is computed as its row is written, but a total only once the statement has ended.
    So is a correction that copies a total into a new row, for an assertion on insert."""
    if rule.corrects:
        sources = [] if rule.local else plan.feeding(rule)
    else:
        own = (w for w in plan.writers(rule) if w.table == rule.table and "insert" in rule.on)
        sources = list({source: None for writer in own for source in plan.feeding(writer)})
    for total in filter(by_update, sources):
        if total.target and total.table != rule.table and total in plan.readers(rule.table):
            cause = (
                f"it reads {total.table.label}.{total.target.name}, which does not yet take"
                " in the earlier rows of the same statement"
            )
            rows = f"../{rule.table.name}"
            hint = f"Read the rows themselves, as in sum({rows}/amount) or max({rows}/no) + 1."
            yield Doubt(cause, hint)


def _second_verdict(plan: Plan, rule: BoundRule) -> Iterator[Doubt]:
    for found in transitions(plan, rule.table) if rule.corrects else ():
        if found.rule is rule:
            names = ", ".join(sorted(column.name for column in found.lagging))
            cause = f"an update is refused if this stamp has read {names} before it was corrected"
            yield Doubt(cause, f'Compute it here, as the rule "{found.sources[0].id}" does.')


def _until_commit(plan: Plan, rule: BoundRule) -> Iterator[Doubt]:
    totals = [] if rule.deferred else plan.totals_in_relatives(rule)
    if "delete" in rule.on:  # A deleted row is never corrected.
        own = (writer for writer in plan.writers(rule) if writer.table == rule.table)
        totals += (source for writer in own for source in (writer, *plan.feeding(writer)))
    for total in filter(by_update, dict.fromkeys(totals)):
        if total.deferred and total.target:
            name = f"{total.table.label}.{total.target.name}"
            cause = f"it relies on {name}, which is not corrected until the commit"
            yield Doubt(cause, "Read the rows themselves, as in sum(entry/amount).")


def _own_total(plan: Plan, rule: BoundRule) -> Iterator[Doubt]:
    """An assertion judges the row as it was written, however long it waits. Only the new value of
    a total, on update, is looked at again."""
    for total in () if rule.corrects else filter(by_update, plan.writers(rule)):
        if total.table != rule.table or total.target not in rule.reads[()]:
            continue
        name, hint = total.target.name, f'Compute it here, as the rule "{total.id}" does.'
        if "update" in rule.on and total.target in only_old_columns(rule):
            yield Doubt(f"the old value of {name} may lack a correction that is still due", hint)
        elif rule.deferred and "insert" in rule.on and "update" not in rule.on:
            yield Doubt(f"though deferred, it reads {name} as it was when inserted", hint)


def _unseen_row(_: Plan, rule: BoundRule) -> Iterator[Doubt]:
    """A stamp that reads only its own target in its siblings, as a number does, loses nothing."""
    read = [rule.reads[walk] for walk in sibling_walks(rule)]
    if rule.corrects and not rule.table.identity and any(rule.target not in cs for cs in read):
        cause = f"{rule.table.label} has no key, so the row being written is not among those read"
        yield Doubt(cause, "Give the table a primary key that is not deferrable.")
