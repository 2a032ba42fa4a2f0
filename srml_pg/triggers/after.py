"""What happens once a statement has changed a table's rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

from srml_pg.plan.checks import Check, Walk
from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.sqlgen.qualifier import pinned
from srml_pg.triggers import judging, locking, logbook, reach, vouching
from srml_pg.triggers.body import Aggregate
from srml_pg.triggers.judging import Docket
from srml_pg.triggers.rows import Code, Rows, has_key, only_one, select_list


@dataclass(frozen=True)
class Write:
    """An event, and FROM items for the rows after it and before it."""

    table: Table
    event: str
    new: str
    old: str

    @property
    def rows(self) -> Rows:
        """The rows that were written; on delete, the old ones."""
        rows = self.old if self.event == "delete" else self.new
        return Rows(self.table, f"{rows} AS r", lone=f"{rows} AS r WHERE {only_one(rows)}")


def statement_write(table: Table, event: str) -> Write:
    return Write(table, event, "srml_new", "srml_old")


def row_write(code: Code, table: Table, event: str) -> Write:
    return Write(table, event, code.trigger_row(table, "NEW"), code.trigger_row(table, "OLD"))


def enforce(code: Code, write: Write, events: list[Check]) -> None:
    """Keeps every invariant that the write can affect, and judges `events`, its rules with `on`."""
    plan, table = code.plan, write.table
    if plan.is_linked(table) and not plan.warns:
        locking.require_current_rules(code)
    docket, code.unmarked = Docket(), []
    changes = [
        reach.Change(check, walk, _changed(code, write, check, walk), write.event)
        for check in plan.checks
        for walk in check.reads
        if check.table_at(walk) == table and (check.deferred or not check.local)
    ]
    affected = reach.affected(code, changes)
    _lock_for_events(code, write, events)
    if write.event != "delete":
        own = [c for c in plan.checks_on(table) if c.local and not c.on and not c.deferred]
        judging.examine_written(code, docket, write.rows, own)
        logbook.confirm(code, write.rows, write.event)
    if write.event in ("update", "delete"):
        _forget(code, write, changes)
    judging.conclude(code, docket, affected, at_commit=False, events=_events(code, write, events))


def enforce_bare(code: Code, write: Write) -> None:
    """`enforce` for rules that only compute on their own row, in a function that runs as the
    writer. SET clauses would cost a one-row statement a tenth of its time, so it qualifies every
    name until it has a doubt, and only then sets the search path."""
    body, checks = code.body, [c for c in code.plan.checks_on(write.table) if not c.on]
    if not checks:
        return
    query = code.verdicts.query()
    holds = code.verdicts.holds(checks, query)
    holds = "false" if query.joins else pinned(holds)
    body.add(f"PERFORM FROM {write.rows.source} WHERE NOT {holds}\nLIMIT 1;")
    with body.when("FOUND"):
        path = body.shared("writers_path", "pg_catalog.text")
        body.add(f"{path} := pg_catalog.current_setting('search_path');")
        body.add("SET LOCAL search_path = pg_catalog, pg_temp;")
        judging.refuse(code, Docket({write.rows: checks}), at_commit=False)
        body.add(f"PERFORM set_config('search_path', {path}, true);")


def judge_events(code: Code, write: Write, events: list[Check], *, at_commit: bool) -> None:
    """Judges rules with `on`, and nothing else."""
    if not all(check.local for check in events) and not code.plan.warns:
        locking.require_current_rules(code)
    _lock_for_events(code, write, events)
    judging.conclude(code, Docket(), {}, at_commit=at_commit, events=_events(code, write, events))


def recheck(code: Code, table: Table) -> None:
    """Keeps the invariants after rows have gone without a trace, as by TRUNCATE.

    It takes no markers: whoever removed the rows has locked out every reader of the table.
    """
    affected = {}
    for check in code.plan.checks:
        if not check.on and any(walk and check.table_at(walk) == table for walk in check.reads):
            affected[check] = code.identities(Rows(check.table, f"{check.table.sql} AS r"))
    for root in dict.fromkeys(check.table for check in affected):
        require_all_rows(code, root)
    for scope in code.plan.scopes:
        if any(holder == table for holder, _ in scope.holders):
            locking.forget(code, scope, None)
    judging.conclude(code, Docket(), affected, at_commit=False, locked=False)


def require_all_rows(code: Code, table: Table) -> None:
    """A scan of the whole table must not miss rows that are newer than the snapshot."""
    if not code.plan.warns:
        name = literal(regclass(table.schema, table.name))
        with code.body.when(locking.old_snapshot(code)):
            code.body.add(f"PERFORM {code.form.helper('require_fresh')}({name});")


def _changed(code: Code, write: Write, check: Check, walk: Walk) -> Rows:
    if write.event != "update":
        return write.rows
    vouched = None if walk else vouching.vouched(code, check)
    excused = {check.target: vouched} if check.target and vouched else {}
    rows = code.differing(write.table, check.reads[walk], write.new, write.old, excused)
    if excused and _reads_only_children(check):
        return replace(rows, only_if=f"NOT {vouched}")
    return rows


def _reads_only_children(check: Check) -> bool:
    """Its row then matters only by its key, and a firm link takes the children along with that."""
    links = [walk[0] for walk in check.reads if walk]
    key = set(check.table.identity)
    return check.reads[()] - {check.target} == key and all(
        hop.link.firm and not hop.up and set(hop.near) == key for hop in links
    )


def _lock_for_events(code: Code, write: Write, events: list[Check]) -> None:
    rows = write.rows
    if write.event == "update":
        listed = select_list("t", code.plan.columns[write.table])
        both = (
            f"SELECT {listed} FROM {write.new} AS t UNION ALL SELECT {listed} FROM {write.old} AS t"
        )
        rows = Rows(write.table, f"({both}) AS r")
    if not code.plan.warns:
        reach.lock_relatives(code, events, rows)


def _events(code: Code, write: Write, events: list[Check]) -> tuple[Rows, list[Check]]:
    """The rows that rules with `on` are judged on, each beside its old version."""
    if write.event != "update" or not events:
        old = "r" if write.event == "delete" else None
        return Rows(write.table, write.rows.source, old), events
    # PostgreSQL appends each row's two versions to the transition tables together. They fall out
    # of step only if a row is lost between partitions, which the count shows.
    if write.table.kind == "p":
        new, old = (f"(SELECT count(*) FROM {rows} AS t)" for rows in (write.new, write.old))
        with code.body.when(f"{new} <> {old}"):
            code.body.add(
                "RAISE feature_not_supported USING MESSAGE = "
                "'a trigger dropped a row on its way between partitions, so $old is unknown';"
            )
    listed = select_list("t", code.plan.columns[write.table])
    new, old = (
        f'(SELECT {listed}, row_number() OVER () AS "#srml" FROM {rows} AS t)'
        for rows in (write.new, write.old)
    )
    # FULL, because it can never be planned as a nested loop.
    return Rows(
        write.table, f'{new} AS r\nFULL JOIN {old} AS o ON o."#srml" = r."#srml"', "o"
    ), events


def _forget(code: Code, write: Write, changes: list[reach.Change]) -> None:
    """Drops the markers of keys that the write may have taken out of use."""
    for scope in () if code.plan.warns else code.plan.scopes:
        for table, columns in scope.holders:
            if table != write.table:
                continue
            # Any set of changed rows that includes the key will do, and saves a scan of its own.
            usable = (c.rows for c in changes if c.check.reads[c.walk].issuperset(columns))
            rows = next(usable)
            keys = code.keys(rows, columns, scope.table, scope.key)
            gone = keys.present
            if write.event == "update" and columns is scope.key:
                # A key that stayed is there twice, in its row's old version and in the new.
                versions = Aggregate(f"count(*) FILTER (WHERE {has_key(columns)})", "int8", "2")
                count = code.body.aggregate(
                    "versions", versions, rows.source, rows.guard, rows.lone
                )
                gone = f"{count} <> 2 * cardinality({keys.variable})"
            with code.body.when(gone):
                locking.forget(code, scope, keys)
