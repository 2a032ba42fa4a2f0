"""The cases in which a BEFORE trigger cannot simply compute a correction that has `on`."""

from __future__ import annotations

from functools import partial

from srml_pg.plan.checks import BoundRule
from srml_pg.plan.plan import by_name, first_hops
from srml_pg.plan.tables import Column, Table
from srml_pg.triggers import corrections, moves, queue, readers, reports
from srml_pg.triggers.keys import same_key
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import (
    is_deferrable,
    lacks_its_parent,
    lacks_parent,
    open_tables,
    postponed,
    readers_on_insert,
    refuse_early_row,
)
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit
from srml_pg.triggers.updates import Update


def refuse(unit: Unit, body: Body, rule: BoundRule, row: str) -> None:
    """For a stamp that cannot be computed, with the reason in `cause`. Nothing judges it later."""
    reported = (
        f"{reports.function(unit, rule.table)}({_rows(unit, rule, row)}, {unit.numbers([rule])})"
    )
    plain = unit.verdicts.report(rule, 0, {"cause": "cause"}, row)
    body.add(f"PERFORM {unit.form.helper('refuse')}(coalesce({reported}, ARRAY[{plain}]));")


def _rows(unit: Unit, rule: BoundRule, row: str) -> str:
    new, old = (f"ARRAY[{unit.row(rule.table, alias)}]" for alias in (row, "OLD"))
    return f"{new}, CASE WHEN TG_OP = 'UPDATE' THEN {old} END"


def refuse_new_key(unit: Unit, body: Body, rule: BoundRule, row: str, key: set[Column]) -> None:
    """A row's children follow its new key only after it is stored, so a stamp does not see them.
    The update is refused unless the stamp comes out the same under the old key, where they are."""
    table = rule.table

    def outcome(new: str) -> str:
        calls = Calls(unit, "r", "o", replaced="o")
        sql = calls.correction(rule)
        rows = f"{unit.row_source(table, new)} AS r CROSS JOIN {unit.row_source(table, 'OLD')} AS o"
        text = f"ROW({sql.needed}, {sql.value})::text"
        if sql.unsure:
            asked = corrections.ask_python(unit, rule, "r", "o", "o")
            text = f"CASE WHEN {sql.unsure} THEN ROW({asked})::text ELSE {text} END"
        return f"(SELECT {text} FROM {rows}{calls.joins})"

    children = " OR ".join(
        f"EXISTS (SELECT FROM {hop.table.sql} AS t WHERE {hop.matches('OLD', 't')})"
        for hop in first_hops(rule)
        if not hop.up and hop.link.constraint
    )
    with body.when(f"TG_OP = 'UPDATE' AND {unit.differ(key, 'NEW', 'OLD')}"), body.when(children):
        differs = None
        if not rule.volatile:  # Otherwise computing it could use up a sequence.
            before = body.declare("under_old_key", unit.row_type(table))
            body.add(f"{before} := {unit.row(table, row)};")
            body.add(" ".join(f"{before}.{c.sql} := OLD.{c.sql};" for c in by_name(key)))
            differs = f"{outcome(row)}\n<> {outcome(before)}"
        message = f'rule "{rule.id}" cannot read the children of a row whose key is being changed'
        hint = "Change the key in a statement of its own, or with the table's rules suspended."
        with body.when(differs):
            body.fail("feature_not_supported", message, hint)


# A row whose parent has yet to come


def postpone(unit: Unit, body: Body, rule: BoundRule, row: str) -> None:
    numbers, rows = unit.numbers([rule]), _rows(unit, rule, row)
    queue.add(unit, body, rule.table, "correction", numbers, rows=rows, patient="true")


def late(unit: Unit, table: Table) -> str:
    """A function that stamps the one row in `news` by UPDATE, or else returns violations."""
    row = unit.row_type(table)
    signature = f"(news {row}[], olds {row}[], checks int4[], patient bool) RETURNS jsonb[]"
    note = f"Stamps a row of {table.label} that came before its parent"
    return unit.objects.step(table, "stamp", signature, note, partial(_late, unit, table))


def _late(unit: Unit, table: Table, body: Body) -> None:
    body.declare("written", f"{unit.row_type(table)} := news[1]")
    body.declare("replaced", f"{unit.row_type(table)} := olds[1]")
    body.declare("needed", "bool")
    judged = f"RETURN {reports.function(unit, table)}(news, olds, checks);"
    for rule in postponed(unit.plan, table):
        assert rule.target
        with body.when(unit.among(rule)):
            if lacking := lacks_parent(rule, "written", is_deferrable):
                with body.when(f"patient AND {lacking}"):
                    queue.add(
                        unit, body, table, "commit", "checks", rows="news, olds", patient="false"
                    )
                    body.add("RETURN NULL;")
            with body.when(_has_left_no_trace(unit, rule)):
                body.add("RETURN NULL;")
            if lacking:
                with body.when(lacking):
                    refuse_early_row(
                        body, rule, "foreign_key_violation", "It has not come in time."
                    )
            if lacking := lacks_its_parent(rule, "written"):
                # The key lets no such row in, so ON CONFLICT has most likely skipped it.
                with body.when(lacking):
                    body.add(judged)
            if rule.on and _depends_on_order(unit, rule):
                hint = "It reads the rows that came earlier. Write the parent first."
                refuse_early_row(body, rule, "feature_not_supported", hint)
                continue
            readers.lock_reads(unit, body, [rule], readers.of_row("written", body))
            open_tables(body, [rule])
            if table.identity and not readers_on_insert(unit.plan, rule):
                _update(unit, body, rule)
    body.add(judged)


def _depends_on_order(unit: Unit, stamp: BoundRule) -> bool:
    """Whether, computed late, it could count its own row or later ones, or read a waiting stamp."""
    return any(
        walk and walk[-1].table == stamp.table and (not walk[-1].up or stamp.target in columns)
        for rule in (stamp, *unit.plan.feeding(stamp))
        for walk, columns in rule.reads.items()
    )


def _has_left_no_trace(unit: Unit, rule: BoundRule) -> str:
    """The condition that `written` was skipped or has been deleted. It may have been given other
    keys instead, so no row that is as new as this transaction may have its unstamped value,
    unless it waits for a stamp of its own."""
    table, target = rule.table, rule.target
    assert target
    rows = f"SELECT FROM {table.sql} AS t WHERE"
    anywhere = f"{rows} age(t.xmin) <= 0"
    if rule.on:  # An invariant may have corrected its value meanwhile.
        anywhere += f" AND NOT {unit.differ([target], 't', 'written')}"
    if not table.identity:
        return f"NOT EXISTS ({anywhere})"
    same = same_key(table.identity, "t", "written")
    moved = unit.differ((c for hop in first_hops(rule) for c in hop.near), "t", "written")
    waits = (
        f"SELECT FROM {unit.form.qualified(queue.table_name(unit, table))} AS q, unnest(q.news)"
        " AS r"
        f" WHERE q.checks && {unit.numbers([rule])}"
        f" AND NOT {unit.differ([*table.identity, target], 'r', 't')}"
    )
    anywhere += f"\n  AND NOT EXISTS ({waits})"
    return f"NOT EXISTS ({rows} {same} AND NOT {moved})\nAND NOT EXISTS ({anywhere})"


def _update(unit: Unit, body: Body, rule: BoundRule) -> None:
    table, target = rule.table, rule.target
    assert target
    calls = Calls(unit, "r", "o", replaced="r")
    calls.has_old = "(olds IS NOT NULL)"
    sql, holds = calls.correction(rule), calls.holds([rule])
    variable, selected, value = corrections.selected_into(body, target, sql.value)
    rows = (
        f"{unit.row_source(table, row)} AS {alias}"
        for row, alias in (("written", "r"), ("replaced", "o"))
    )
    body.add(
        f"SELECT {holds}, {sql.needed}, {selected}, {sql.unsure or 'false'}\n"
        f"INTO {body.declare('holds', 'bool')}, needed, {variable},"
        f" {body.declare('unsure', 'bool')} FROM {' CROSS JOIN '.join(rows)}{calls.joins};"
    )
    if sql.unsure:
        with body.when("unsure"):
            asked = corrections.ask_python(unit, rule, "written", "replaced", "written")
            body.add(f"{body.declare('answer', 'text[]')} := {asked};")
            body.add(
                f"holds := answer IS NULL; needed := cardinality(answer) = 1; {value} := answer[1];"
            )
    with body.when("holds"):
        body.add("RETURN NULL;")
    # Only if it is still the row that was written. Otherwise it is judged as it was written.
    same = same_key(table.identity, "t", "written")
    changed = unit.differ([target, *rule.reads[()]], "t", "written")
    body.add(f"PERFORM FROM {table.sql} AS t WHERE {same} AND NOT {changed} FOR NO KEY UPDATE;")
    with body.when("needed"):
        key = body.declare("keys", f"{unit.identity(table).sql}[]")
        body.add(f"{key} := ARRAY[{unit.identity(table).of('written', table.identity)}];")
        body.add(f"written.{target.sql} := {value};")
        stored = Update(unit, table, (target,)).call(key, "ARRAY[written]")
        # A row that was written twice before its parent came has been stamped for the first time.
        already = f"EXISTS (SELECT FROM {table.sql} AS t WHERE {same} AND NOT {changed})"
        with body.when(f"CASE WHEN FOUND THEN {stored} ELSE {already} END"):
            body.add("RETURN NULL;")


# A row that an UPDATE moves to another partition comes by again as a DELETE, and then as an INSERT.
# It is followed by a copy in the queue, for no check, because a setting alone could be forged.


def announce_move(unit: Unit, body: Body, table: Table) -> None:
    with body.when(f"TG_OP = 'UPDATE' AND {moves.key_changed(unit, table, 'NEW', 'OLD')}"):
        rows = f"ARRAY[{unit.row(table, 'NEW')}], ARRAY[{unit.row(table, 'OLD')}]"
        queue.add(unit, body, table, "verdict", "'{}'", rows=rows, patient="false")


def notice_move(unit: Unit, body: Body, table: Table) -> None:
    """Sets `moved`, or returns from a DELETE. The copy loses its old version as the row leaves."""
    body.declare("moved", "bool := false")
    place = f"current_setting({queue.last_queued(unit, table)}, true)"
    announced = f"{place} <> ''"
    take = (
        f"DELETE FROM {unit.form.qualified(queue.table_name(unit, table))} AS q\n"
        f"WHERE q.ctid = {place}::tid AND q.checks = '{{}}'\n  AND "
    )
    with body.when("TG_OP = 'DELETE'"):
        with body.when(announced):
            changed = unit.differ(unit.plan.columns[table], "r", "OLD")
            copy = body.declare("leaving", f"{unit.row_type(table)}[]")
            body.add(
                f"{take}EXISTS (SELECT FROM unnest(q.olds) AS r WHERE NOT {changed})"
                f" RETURNING q.news INTO {copy};"
            )
        with body.when("FOUND"):
            queue.add(unit, body, table, "verdict", "'{}'", rows=f"{copy}, NULL", patient="false")
        body.add("RETURN OLD;")
    with body.when(f"TG_OP = 'INSERT' AND {announced}"):
        # The user's triggers see the row again too, and may change what no stamp depends on. A
        # copy is left over if its row stayed in its partition, and must not serve for another row.
        rules = [r for r in unit.plan.corrections if r.table == table and "insert" in r.on]
        changed = unit.differ([*table.identity, *(r.target for r in rules if r.target)], "r", "NEW")
        inputs = (c for rule in rules for c in rule.reads[()] if not c.generated)
        other = f"EXISTS (SELECT FROM unnest(q.news) AS r WHERE {unit.differ(inputs, 'r', 'NEW')})"
        body.add(
            f"{take}q.olds IS NULL AND EXISTS (SELECT FROM unnest(q.news) AS r WHERE NOT {changed})"
            f"\nRETURNING {other} INTO {body.declare('altered', 'bool')};\nmoved := FOUND;"
        )
        with body.when("altered"):
            body.add(
                "RAISE feature_not_supported USING MESSAGE ="
                " 'what a stamp reads was changed on a row''s way between partitions';"
            )
