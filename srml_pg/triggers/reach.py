"""From the rows that a statement changed to the rows whose rules it affects, locking on the way.

A changed row locks the links that the rule follows out of it, to read them, and the link by which
the rule arrives at it, to change it. The rows across that link then count as changed, and so on
back to the rule's own rows. Two writers that affect the same verdict therefore meet at some link,
and the second one crosses it only after the first has committed.
"""

from __future__ import annotations

from dataclasses import dataclass

from srml_pg.plan.checks import Check, Hop, Walk
from srml_pg.triggers import locking
from srml_pg.triggers.locking import Lock
from srml_pg.triggers.rows import Code, Keys, Rows


@dataclass(frozen=True)
class Change:
    """Rows at the end of one of a check's walks."""

    check: Check
    walk: Walk
    rows: Rows
    event: str | None = None
    """What the statement did to them; None where they were only reached."""
    came_by: Hop | None = None


def affected(code: Code, changes: list[Change]) -> dict[Check, Keys]:
    """The keys of the rows on which each invariant must be judged again."""
    found: dict[Check, list[Keys]] = {}
    changes = [change for change in changes if _matters(change)]
    while changes:
        locking.take(code, [lock for change in changes for lock in _locks(code, change)])
        invariants = [change for change in changes if not change.check.on]
        for change in invariants:
            if not change.walk:
                found.setdefault(change.check, []).append(code.identities(change.rows))
        changes = [
            Change(c.check, c.walk[:-1], code.follow(c.rows, (c.walk[-1].back,)), None, c.walk[-1])
            for c in invariants
            if _leads_back(c)
        ]
    return {check: code.union(found[check]) for check in code.plan.checks if check in found}


def lock_relatives(code: Code, checks: list[Check], rows: Rows) -> None:
    """Locks all that rules with `on` are about to read from `rows`.

    Nothing leads a relative's writer back to such a rule, so the reader goes the whole way.
    """
    walks = list(dict.fromkeys(walk for check in checks for walk in check.reads if walk))
    for depth in sorted({len(walk) for walk in walks}):
        level = [walk for walk in walks if len(walk) == depth]
        locking.take(code, [_read(code, code.follow(rows, w[:-1]), w[-1]) for w in level])


def _matters(change: Change) -> bool:
    return bool(change.walk) or (not change.check.on and change.event != "delete")


def _leads_back(change: Change) -> bool:
    """Behind a firm foreign key a new parent has no children, save this statement's own."""
    if not change.walk:
        return False
    arrival = change.walk[-1]
    return not (change.event == "insert" and arrival.up and arrival.link.firm)


def _locks(code: Code, change: Change) -> list[Lock]:
    locks = []
    written = change.event is not None
    if _leads_back(change):
        back = change.walk[-1].back
        keys = code.link_keys(change.rows, back)
        locks.append(Lock(code.plan.scope(back.link), keys, "change", written and not back.up))
    # Even a parent without children yet: those to come lock only the link to it.
    if change.event != "delete" and not change.check.on:
        for walk in change.check.reads:
            if walk and walk[:-1] == change.walk and walk[-1] != change.came_by:
                locks.append(_read(code, change.rows, walk[-1], written))
    return locks


def _read(code: Code, rows: Rows, hop: Hop, written: bool = False) -> Lock:
    return Lock(
        code.plan.scope(hop.link), code.link_keys(rows, hop), "read", written and not hop.up
    )
