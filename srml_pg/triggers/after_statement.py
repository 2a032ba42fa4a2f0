"""Steps 2 to 5 in order: what happens once a statement has changed a table's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import by_update
from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers import corrections, locks, one_parent, queue, totals, verdicts, written_rows
from srml_pg.triggers.changes import TRANSITIONS, Changes, Written
from srml_pg.triggers.keys import Keys
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.readers import Spread, Woken
from srml_pg.triggers.relatives import is_deferrable
from srml_pg.triggers.tree_totals import trees_of
from srml_pg.triggers.unit import Unit
from srml_pg.triggers.warn_mode import if_relatives_can_be_read


def enforce(unit: Unit, body: Body, table: Table, events: Mapping[str, Written]) -> None:
    """Keeps every invariant that a write can affect, and judges its rules with `on`."""
    if unit.plan.is_linked(table) and not unit.plan.warns:
        locks.require_current_snapshot(unit, body)
    changes = Changes(unit, body, table, events)
    with if_relatives_can_be_read(unit, body, table):
        # Only a statement's own trigger sees each change exactly once, as a delta must be seen.
        spread, counts = Spread(unit, body), events is TRANSITIONS
        _refuse_reused_keys(unit, body, changes)
        _share_parents(unit, body, changes)
        if not counts:
            _drop_totals(unit, body, table, changes)
        spread.start(changes, with_deltas=counts)
        woken = spread.finish()
        _forget_keys(unit, body, changes)
        _settle(unit, body, spread, woken)
    written_rows.judge(unit, body, changes)
    changes.write()


def rejudge(unit: Unit, body: Body, table: Table) -> None:
    """Keeps the invariants after rows have gone without a trace, as by TRUNCATE.

    It takes no lock on a key: whoever removed the rows has locked out every reader of the table.
    """
    readers = [
        check
        for check in unit.plan.checks
        if not check.on and any(walk and check.table_at(walk) == table for walk in check.reads)
    ]
    everyone = {}
    with if_relatives_can_be_read(unit, body, table):
        for lock in () if unit.plan.warns else (*unit.locks.in_order, *trees_of(unit, table)):
            rows = totals.lock_table(unit, lock)
            if any(total.link.child == table for total in unit.totals.get(lock, ())):
                # The readers of a total are locked out too. It must go from every snapshot.
                body.add(f"LOCK TABLE {rows};")
                require_all_rows(unit, body, rows)
                body.add(f"TRUNCATE {rows};")
            elif any(holder == table for holder, _ in lock.holders):
                body.add(f"DELETE FROM {rows} AS m WHERE {locks.unused(unit, lock, 'm')};")
        for root in dict.fromkeys(check.table for check in readers):
            require_all_rows(unit, body, regclass(root.schema, root.name))
            keys = everyone[root] = Keys(
                body.variable("keys", f"{unit.identity(root).sql}[]"), unit.identity(root)
            )
            key = keys.type.of("r", root.identity)
            body.add(f"SELECT array_agg(DISTINCT {key}) INTO {keys.sql} FROM {root.sql} AS r;")
        woken = {check: Woken(everyone[check.table], locked=False) for check in readers}
        _settle(unit, body, Spread(unit, body), woken)


def require_all_rows(unit: Unit, body: Body, relation: str) -> None:
    """A scan of a whole table must not miss rows that are newer than the snapshot."""
    if not unit.plan.warns:
        body.add(f"PERFORM {unit.form.helper('require_fresh')}({literal(relation)});")


def _refuse_reused_keys(unit: Unit, body: Body, changes: Changes) -> None:
    table = changes.table
    named = [lock.key for lock in unit.locks.in_order if lock.table == table and lock.has_parent]
    named += [table.identity] * bool(verdicts.on_stored_rows(unit, table))
    for columns in () if unit.plan.warns else dict.fromkeys(filter(None, named)):
        type, events = unit.key_type(table, columns), ["insert", "update"]
        keys = changes.keys(columns, columns, type, events, old_snapshot_only=True, name="claimed")
        with body.when(keys.present):
            locks.claim(unit, body, table, keys)


def _share_parents(unit: Unit, body: Body, changes: Changes) -> None:
    """An exclusive lock starts with the parent's row anyway. Another owner's may not be locked."""
    for lock in () if unit.plan.warns else unit.locks.in_order:
        for link in () if lock.exclusive else lock.links:
            table = changes.table
            if link.child == table and is_deferrable(link) and link.parent.owner == table.owner:
                type = unit.key_type(lock.table, lock.key)
                keys = changes.keys(link.child_key, link.child_key, type, ["insert"])
                with body.when(keys.present):
                    locks.share_parents(unit, body, link, keys)


def _drop_totals(unit: Unit, body: Body, table: Table, changes: Changes) -> None:
    for tree in trees_of(unit, table):
        body.add(totals.drop_all(unit, tree))
    for lock in unit.locks.in_order:
        for link in dict.fromkeys(
            t.link for t in unit.totals.get(lock, ()) if t.link.child == table
        ):
            keys = changes.keys(None, link.child_key, unit.key_type(lock.table, lock.key))
            locks.recount(unit, body, lock, keys)


def _forget_keys(unit: Unit, body: Body, changes: Changes) -> None:
    """Removes the lock rows of keys that the write may have taken out of use."""
    for lock in () if unit.plan.warns else unit.locks.in_order:
        for table, columns in lock.holders:
            if table == changes.table:
                type = unit.key_type(lock.table, lock.key)
                keys = changes.keys(columns, columns, type, ["update", "delete"], name="freed")
                with body.when(keys.present):
                    locks.forget(unit, body, lock, keys)


def _settle(unit: Unit, body: Body, spread: Spread, woken: dict[Check, Woken]) -> None:
    """Corrects the woken rows, queues those of deferred rules, and judges the others."""
    rules = [rule for rule in unit.plan.corrections if rule in woken and by_update(rule)]
    correcting = [] if unit.plan.warns else [rule for rule in rules if not rule.deferred]
    deferred = [check for check in dict.fromkeys([*rules, *woken]) if check.deferred]
    tables = list(dict.fromkeys(rule.table for rule in correcting))
    # A verdict comes after all corrections. With only one, it can follow that at once.
    at_once = len(tables) == 1 and not deferred

    def judge_unsettled(rules: list[BoundRule], unsettled: Callable[[Table], str | None]) -> None:
        for table, keys, group in _by_keys(rules, woken):
            with body.when_still(" AND ".join(filter(None, [unsettled(table), keys.present]))):
                verdicts.judge(unit, body, table, keys.sql, unit.numbers(group))

    for table in tables:
        own = [rule for rule in correcting if rule.table == table]
        keys = spread.union(woken[rule].keys for rule in own)
        locked, checks = all(woken[rule].locked for rule in own), _among(unit, own, woken)
        quick = _if_written_row_passes(unit, own, woken)
        # The corrections of an earlier table may have changed the totals since they were read.
        sources = {source.table for rule in own for source in unit.plan.feeding(rule)}
        with body.when_still(keys.present):
            if (held := _held(own, woken)) and sources.isdisjoint(tables[: tables.index(table)]):
                when = {
                    r: "true" if woken[r].keys == keys else f"({woken[r].keys.present})"
                    for r in own
                }
                quick = corrections.on_held_row(unit, body, held, keys.sql, when)
            correct = corrections.call(
                unit, table, keys.sql, checks, locked=locked, may_wait="true"
            )
            if quick:
                correct = f"coalesce({quick},\n  {correct})"
            if at_once:
                with body.when(f"NOT {correct}"):
                    judge_unsettled(own, lambda _: None)
            else:
                body.add(f"{_settled(unit, body, table)} := {correct};")
    if deferred:
        # Under SET CONSTRAINTS IMMEDIATE each is applied as it is queued, and no verdict may be
        # given before the last.
        due = " OR ".join(dict.fromkeys(woken[check].keys.present for check in deferred))
        with body.when(due), queue.correcting(body):
            for table, keys, group in _by_keys(deferred, woken):
                with body.when(keys.present):
                    numbers = unit.numbers(group)
                    queue.add(unit, body, table, "commit", numbers, keys=keys.sql, patient="false")
    if not at_once:
        judge_unsettled(correcting, lambda table: f"NOT {_settled(unit, body, table)}")
    others = [check for check in woken if check not in (*correcting, *deferred)]
    for table, keys, group in _by_keys(others, woken):
        quick = _if_written_row_passes(unit, group, woken)
        if held := _held(group, woken):
            quick = one_parent.held_row_passes(unit, held, group)
        with body.when_still(keys.present), body.when(quick and f"{quick} IS NOT TRUE"):
            verdicts.judge(unit, body, table, keys.sql, unit.numbers(group))


def _held(checks: Sequence[Check], woken: dict[Check, Woken]) -> str | None:
    """The variable that has all that the checks need, if they are woken for just one row."""
    held, *others = {woken[check].held for check in checks}
    return None if others else held


def _if_written_row_passes(
    unit: Unit, checks: Sequence[Check], woken: dict[Check, Woken]
) -> str | None:
    written, *others = {woken[check].written for check in checks}
    if others or not written:
        return None
    return one_parent.written_row_passes(unit, *written, checks)


def _settled(unit: Unit, body: Body, table: Table) -> str:
    return body.declare(f"settled_{unit.plan.tables.index(table) + 1}", "bool")


def _by_keys(
    checks: Iterable[Check], woken: dict[Check, Woken]
) -> list[tuple[Table, Keys, list[Check]]]:
    groups: dict[tuple[Table, Keys], list[Check]] = {}
    for check in checks:
        groups.setdefault((check.table, woken[check].keys), []).append(check)
    return [(table, keys, own) for (table, keys), own in groups.items()]


def _among(unit: Unit, checks: Iterable[Check], woken: dict[Check, Woken]) -> str:
    """SQL for the numbers of those of `checks` that have any row to judge."""
    groups = _by_keys(checks, woken)
    if len(groups) == 1:
        return unit.numbers(groups[0][2])
    return " || ".join(
        f"CASE WHEN {keys.present} THEN {unit.numbers(own)}::int4[] END" for _, keys, own in groups
    )
