"""What one owner's plan must know of the `whole`, in which other owners' rules share its tables."""

from __future__ import annotations

from srml_pg.plan.locks import Locks
from srml_pg.plan.plan import Plan
from srml_pg.plan.tables import Table


def upstream(plan: Plan, whole: Plan) -> tuple[tuple[str, Table], ...]:
    """The id of each correction, with each table that it reads through another owner's."""
    found = (
        (rule.id, walk[-1].table)
        for rule in plan.corrections
        for source in whole.feeding(rule)
        if source not in plan.checks and not source.deferred
        for walk in source.reads
        if walk
    )
    return tuple(dict.fromkeys(found))


def turn(plan: Plan, whole: Plan) -> int:
    """Each plan takes all its locks in one trigger. The nearest that they can come to one order is
    to fire in that of their first locks."""
    locks = Locks(whole)
    taken = (locks.of(walk[-1].link) for check in plan.checks for walk in check.reads if walk)
    return 1 + min(map(locks.in_order.index, taken), default=0)
