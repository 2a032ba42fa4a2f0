"""For each table: which rules a write wakes, what it locks, and what that costs.

The result is plain JSON, since for a stored rule set it travels from the server to the client.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from srml_pg.plan.checks import BoundRule, Check, Hop, Walk
from srml_pg.plan.locks import Lock
from srml_pg.plan.plan import by_name, by_update, first_hops, leads_on
from srml_pg.plan.tables import Table
from srml_pg.triggers import costs
from srml_pg.triggers.unit import Unit


@dataclass(frozen=True)
class _Reached:
    """A check that reads a written row, at the end of `walk`."""

    unit: Unit
    check: Check
    walk: Walk
    after: BoundRule | None = None
    """The correction that writes the row, if the statement itself does not."""

    @property
    def wakes(self) -> bool:
        """A rule with `on` is judged only for a write to its own row."""
        return not (self.check.on and self.walk)


def explain(units: Sequence[Unit]) -> list[dict[str, Any]]:
    """`units` must have been translated, and include all that share a table."""
    readers: dict[Table, list[_Reached]] = {}
    for unit in units:
        for check in unit.plan.checks:
            for walk in check.reads:
                readers.setdefault(check.table_at(walk), []).append(_Reached(unit, check, walk))
    reached = {t: _spread(t, readers) for t in sorted(readers, key=lambda table: table.label)}
    locks = {table: _locks(found) for table, found in reached.items()}
    return [
        {
            "table": table.label,
            "wakes": _wakes(found),
            "locks": [_lock(lock, table, locks) for lock in locks[table]],
        }
        for table, found in reached.items()
    ]


def _spread(table: Table, readers: dict[Table, list[_Reached]]) -> list[_Reached]:
    """Each correction is a write of its own, which reaches those who read its target."""
    found, followed = list(readers[table]), set[Check]()
    for each in found:
        rule = each.check
        writes = each.walk and by_update(rule) and not each.unit.plan.warns
        if writes and isinstance(rule, BoundRule) and rule not in followed:
            followed.add(rule)
            found += (
                _Reached(other.unit, other.check, other.walk, rule)
                for other in readers[rule.table]
                if _sees(other, rule)
            )
    return found


def _sees(reader: _Reached, rule: BoundRule) -> bool:
    check, walk = reader.check, reader.walk
    if check.on and not walk:
        return "update" in check.on
    changes = any(column == rule.target or column.generated for column in check.reads[walk])
    return changes and (check is not rule or bool(walk))


def _wakes(found: list[_Reached]) -> list[dict[str, Any]]:
    """A rule may read one table in several ways, as its own row and as that row's siblings."""
    walks: dict[tuple[Unit, Check, BoundRule | None], list[Walk]] = {}
    for each in (each for each in found if each.wakes):
        walks.setdefault((each.unit, each.check, each.after), []).append(each.walk)
    return [_woken(*key, own) for key, own in walks.items()]


def _woken(unit: Unit, check: Check, after: BoundRule | None, walks: list[Walk]) -> dict[str, Any]:
    reasons = list(dict.fromkeys(r for walk in walks for r in costs.reasons(unit, check, walk)))
    if (
        any(walks)
        and after
        and after in unit.plan.corrections
        and check in unit.plan.cycle_of(after)
    ):
        reasons.append(costs.Reason(True, "it runs again at each level of the tree"))
    does = f"checks {check.table.label}"
    if unit.plan.warns:
        does = f"warns about {check.table.label}"
    elif check.corrects and check.target:
        does = f"corrects {check.table.label}.{check.target.name}"
    return {
        "ruleset": check.ruleset,
        "rule": check.id,
        "does": does + " at commit" * check.deferred,
        "writes": check.table.label if check.corrects and not unit.plan.warns else None,
        "when": f"after {after.id}" if after else f"on {_events(check, walks)}",
        "direct": after is None,
        "reasons": list(map(asdict, reasons)),
    }


def _events(check: Check, walks: list[Walk]) -> str:
    if check.on:
        return ", ".join(event for event in ("insert", "update", "delete") if event in check.on)
    if check.local:
        return "insert, update"
    columns = ", ".join(c.name for c in by_name({c for walk in walks for c in check.reads[walk]}))
    # Behind a prompt foreign key a new parent has no children yet.
    inserts = any(not (w and w[-1].up and w[-1].link.prompt) or leads_on(check, w) for w in walks)
    return f"{'insert, ' * inserts}{'delete, ' * any(walks)}update of {columns}"


def _locks(found: list[_Reached]) -> dict[Lock, bool]:
    """The locks that a write may take, as `readers` lays down, and whether it needs each alone."""
    taken: dict[Lock, bool] = {}
    for each in found:
        for hop, change in () if each.unit.plan.warns else _hops(each.check, each.walk):
            lock = each.unit.locks.of(hop.link)
            taken[lock] = taken.get(lock, False) or change or lock.exclusive
    return taken


def _hops(check: Check, walk: Walk) -> Iterator[tuple[Hop, bool]]:
    if check.on:
        read = [] if walk else [w[-1] for w in check.reads if w]
        yield from ((hop, bool(walk)) for hop in (*walk[-1:], *read))
        return
    yield from ((hop, True) for hop in reversed(walk))
    yield from ((w[-1], False) for w in check.reads if w and w[:-1] == walk)
    yield from ((hop, False) for hop in first_hops(check))


def _lock(lock: Lock, table: Table, locks: dict[Table, dict[Lock, bool]]) -> dict[str, Any]:
    alone = locks[table][lock]
    return {
        "table": lock.table.label if lock.key else lock.links[0].child.label,
        "key": [column.name for column in lock.key],
        "shared": not alone,
        "waits_for": [t.label for t, own in locks.items() if lock in own and (alone or own[lock])],
    }
