"""Hands the written rows to the checks that judge them as written: rules on one row, and `on`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

from srml_pg.plan.checks import Check
from srml_pg.plan.plan import first_hops
from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.plan.transitions import transitions
from srml_pg.sqlgen.qualifier import path_independent
from srml_pg.triggers import queue, second_verdicts, verdicts, warn_report
from srml_pg.triggers.changes import Changes, Written
from srml_pg.triggers.keys import select_list
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit
from srml_pg.triggers.warn_mode import if_relatives_can_be_read


def judge(unit: Unit, body: Body, changes: Changes) -> None:
    table = changes.table
    checks = verdicts.on_written_rows(unit, table)
    invariants = [check for check in checks if not check.on]
    staying = [event for event in changes.events if event != "delete"]
    if invariants and staying:
        with body.when(changes.during(staying)):
            rows = Written(changes.events[staying[0]].new)
            _hand_over(unit, body, table, rows, invariants, changes=changes)
    for event, written in changes.events.items():
        own = [c for c in checks if event in c.on and not (event == "delete" and is_early(c))]
        if own:
            with body.when(
                " AND ".join(filter(None, [changes.during([event]), in_force(unit, table)]))
            ):
                judge_event(unit, body, table, written, own, changes=changes)
    if "update" in changes.events and not unit.plan.warns:
        _ask_for_second_verdicts(unit, body, changes)


def _ask_for_second_verdicts(unit: Unit, body: Body, changes: Changes) -> None:
    table = changes.table
    for transition in transitions(unit.plan, table):
        columns = [*transition.watched, *table.identity]
        with body.when(f"TG_OP = 'UPDATE' AND {in_force(unit, table)}"):
            # A correction is mostly of one row, and need not start a query to be passed over.
            one_row, may_differ = changes.one_row(), None
            if one_row:
                differs = unit.differ(columns, f"({one_row})", f"({changes.one_row(old=True)})")
                may_differ = f"num_nonnulls({one_row}) = 0 OR {differs}"
            with body.when(may_differ):
                source, old = _paired(unit, body, table, changes.events["update"])
                source += f"\nWHERE {unit.differ(columns, 'r', old)}"
                note = partial(second_verdicts.note, unit, body, transition)
                each_batch(unit, body, table, source, old, note)


def judge_event(
    unit: Unit,
    body: Body,
    table: Table,
    written: Written,
    checks: list[Check],
    *,
    changes: Changes | None = None,
    may_wait: bool = True,
) -> None:
    """Judges rules with `on`. What those that are not deferred read must be locked already."""
    for local, deferred in dict.fromkeys((c.local, c.deferred and may_wait) for c in checks):
        own = [c for c in checks if (c.local, c.deferred and may_wait) == (local, deferred)]
        with nullcontext() if local else if_relatives_can_be_read(unit, body, table):
            _hand_over(unit, body, table, written, own, changes=changes, may_wait=may_wait)


def is_early(check: Check) -> bool:
    """A rule that reads the children of a deleted row must run before a cascade takes them away."""
    return (
        "delete" in check.on
        and not check.deferred
        and any(not h.up and not h.link.by_value for h in first_hops(check))
    )


def in_force(unit: Unit, table: Table) -> str:
    """The condition that the table's owner has not suspended its rules with `on`."""
    relation = f"{literal(regclass(table.schema, table.name))}::pg_catalog.regclass"
    unset = "pg_catalog.current_setting('srml.suspended', true) IS NULL"
    return f"({unset} OR NOT {unit.form.helper('is_suspended')}({relation}))"


def _hand_over(
    unit: Unit,
    body: Body,
    table: Table,
    written: Written,
    checks: list[Check],
    *,
    changes: Changes | None,
    may_wait: bool = True,
) -> None:
    """Rules on one row are looked at here, so that only rows that may break one go further."""
    numbers, has_old = unit.numbers(checks), bool(written.old and checks[0].on)
    deferred = checks[0].deferred and may_wait
    # In warn mode a row that passes as written may still fail once it is corrected.
    screens = checks[0].local and not (unit.plan.warns and checks[0].on and unit.plan.corrections)

    def fails(row: str, old: str) -> tuple[str, str]:
        calls = Calls(unit, row, old if has_old else None)
        return (f"NOT {calls.holds(checks)}", calls.joins) if screens else ("", "")

    def pass_on(news: str, olds: str) -> None:
        rows = f"{news}, {olds if has_old else 'NULL'}"
        if deferred:
            queue.add(unit, body, table, "commit", numbers, rows=rows, patient="false")
        elif unit.plan.warns and not (may_wait or checks[0].local):
            warn_report.at_once(unit, body, table, numbers, news, olds if has_old else "NULL")
        else:
            function = verdicts.by_rows(unit, table)
            verdicts.collect(body, f"{function}({rows}, {numbers}, {str(may_wait).lower()})")

    one_row = changes and changes.one_row()
    new, old = f"({one_row})", f"({changes and has_old and changes.one_row(old=True)})"
    condition, joins = fails(new, old)
    with body.when(f"num_nonnulls({one_row}) = 1" if one_row and not joins else None):
        if one_row and not joins:
            with body.when(condition):
                pass_on(f"ARRAY[{new}]", f"ARRAY[{old}]")
            body.otherwise()
        source, old = _paired(unit, body, table, written)
        condition, joins = fails("r", old)
        if screens:
            source += f"{joins}\nWHERE {condition}"
            body.add(f"PERFORM FROM {source} LIMIT 1;")
        with body.when("FOUND" if screens else None):
            each_batch(unit, body, table, source, old if has_old else None, pass_on)


def each_batch(
    unit: Unit,
    body: Body,
    table: Table,
    source: str,
    old: str | None,
    act: Callable[[str, str], None],
) -> None:
    arrays = [body.declare(name, f"{unit.row_type(table)}[]") for name in ("news", "olds")]
    body.declare("violations", "pg_catalog.jsonb[]")
    loop = f"FOR {', '.join(arrays[: 1 + bool(old)])} IN {unit.batches(table, source, old)} LOOP"
    with body.block(loop, "END LOOP;"):
        act(*arrays)
        body.add(f"EXIT WHEN {verdicts.ENOUGH};")


def _paired(unit: Unit, body: Body, table: Table, written: Written) -> tuple[str, str]:
    """A FROM clause for the written rows `r`, and the alias of their old versions."""
    if not (written.new and written.old):
        return f"{written.rows} AS r", "r"
    # PostgreSQL appends each row's two versions to the transition tables together. They fall out
    # of step only if a row is lost between partitions, which the count shows.
    if table.kind == "p":
        new, old = (f"(SELECT count(*) FROM {rows} AS t)" for rows in (written.new, written.old))
        with body.when(f"{new} <> {old}"):
            body.add(
                "RAISE feature_not_supported USING MESSAGE = "
                "'a trigger dropped a row on its way between partitions, so $old is unknown';"
            )
    listed = select_list("t", unit.plan.columns[table])
    new, old = (
        f'(SELECT {listed}{", " * bool(listed)}row_number() OVER () AS "#place" FROM {rows} AS t)'
        for rows in (written.new, written.old)
    )
    # FULL, because it can never be planned as a nested loop.
    return f'{new} AS r\nFULL JOIN {old} AS o ON o."#place" = r."#place"', "o"


def judge_without_settings(unit: Unit, body: Body, table: Table) -> None:
    """`judge` for a table whose rules only compute on their own row. SET clauses would cost a
    one-row statement a tenth of its time. So this qualifies every name until a row may be wrong,
    and only then sets the search path."""
    checks = verdicts.on_written_rows(unit, table)
    source = f"srml_rows AS r WHERE NOT {path_independent(Calls(unit).holds(checks))}"
    body.add(f"PERFORM FROM {source} LIMIT 1;")
    with body.when("FOUND"):
        path = body.declare("writers_path", "pg_catalog.text")
        body.add(f"{path} := pg_catalog.current_setting('search_path');")
        body.add("SET LOCAL search_path = pg_catalog, pg_temp;")
        call = f"{verdicts.by_rows(unit, table)}(news, NULL, {unit.numbers(checks)}, false)"
        each_batch(unit, body, table, source, None, lambda *_: verdicts.collect(body, call))
        verdicts.refuse(unit, body)
        body.add(f"PERFORM set_config('search_path', {path}, true);")
