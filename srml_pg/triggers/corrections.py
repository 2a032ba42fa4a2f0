"""Step 4: correcting stored rows by UPDATE, once their relatives have changed."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import partial

from srml_pg.plan import violations
from srml_pg.plan.checks import BoundRule
from srml_pg.plan.locks import Lock
from srml_pg.plan.plan import by_name, by_update
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.sqlgen.logic import all_of, any_of, case, untrue
from srml_pg.triggers import log, one_parent, queue, totals, updates
from srml_pg.triggers.keys import Keys, select_list
from srml_pg.triggers.objects import SAFE_PATH
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import is_deferrable, lacks_parent, open_tables
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit

MAX_DEPTH = 100
"""How far corrections may climb from row to row before they are taken to go round in a circle."""


def rules_on(unit: Unit, table: Table) -> list[BoundRule]:
    return [rule for rule in unit.plan.corrections if rule.table == table and by_update(rule)]


def call(
    unit: Unit,
    table: Table,
    keys: str,
    checks: str,
    *,
    locked: bool = False,
    may_wait: str,
    patient: str = "true",
    held: str = "NULL",
) -> str:
    """SQL that applies the rules among `checks` to the rows that have `keys`, with one UPDATE.

    It gives whether every row was right or has been changed. A changed row needs no verdict here,
    because the UPDATE's own triggers take it through all the steps again.
    """
    parameters = (
        f"keys {unit.identity(table).sql}[], checks int4[], locked bool, may_wait bool, patient"
        " bool"
    )
    arguments = [keys, checks, str(locked).lower(), may_wait, patient]
    if lock := flat_lock(unit, table):
        parameters += f", held {one_parent.held_type(unit, lock)}"
        arguments.append(held)
    note, write = f"Corrects stored rows of {table.label}", partial(_write, unit, table)
    function = unit.objects.step(table, "correct", f"({parameters}) RETURNS bool", note, write)
    return f"{function}({', '.join(arguments)})"


def flat_lock(unit: Unit, table: Table) -> Lock | None:
    """The lock with whose totals some corrections of the table need nothing but their own row."""
    kept = ((r, k.lock) for r in rules_on(unit, table) for k in unit.translations[r].kept)
    return next((lock for rule, lock in kept if totals.is_flat(unit, rule, lock)), None)


def _write(unit: Unit, table: Table, body: Body) -> None:
    rules, keys, lock = (
        rules_on(unit, table),
        Keys("keys", unit.identity(table)),
        flat_lock(unit, table),
    )
    flat = [rule for rule in rules if lock and totals.is_flat(unit, rule, lock)]
    wrong = Keys(body.declare("wrong", f"{keys.type.sql}[]"), keys.type)
    body.declare("corrected", f"{unit.row_type(table)}[]")
    body.declare("settled", "bool")
    waits = f"may_wait AND {queue.correction_must_wait(unit, rules)}"
    open_tables(body, unit.verdicts.slow.keys() & rules)
    if flat:
        _look_at_held(unit, body, rules, flat)
    with body.block("WHILE wrong IS NULL OR NOT locked LOOP", "END LOOP;"):
        for each in keys.cases(body, worthwhile=flat != rules):
            _look(unit, body, rules, each)
        with body.when("wrong IS NULL"):
            body.add("RETURN settled IS NOT FALSE;")
            body.otherwise(waits)
            queue.add(unit, body, table, "correction", "checks", keys="keys")
            body.add("RETURN true;")
            body.otherwise("NOT locked")
            body.comment("A row is locked before the value that is written to it is computed.")
            body.add(f"PERFORM FROM {wrong.rows(table, table.identity)} FOR NO KEY UPDATE OF r;")
            body.add("locked := true; wrong := NULL;")
    with body.when(f"pg_trigger_depth() > {MAX_DEPTH}"):
        give_up(unit, body, rules, f" within {MAX_DEPTH} steps from row to row")
    for n, rule in enumerate(rules):
        if log.is_logged(unit, rule):
            rest = f'\nFROM {_computed(unit, rules, wrong)} WHERE r."#needed{n}"'
            log.note(unit, body, rule, "r", f'r."#value{n}"', rest, deeper=1)
    targets = by_name({rule.target for rule in rules if rule.target})
    with queue.correcting(body):
        updates.store(
            unit,
            body,
            table,
            targets,
            "wrong, corrected",
            "held.place" if flat else None,
            single=flat != rules,
        )
    if flat:
        with body.when("stored IS NULL AND held.place IS NOT NULL"):
            body.comment("The row has been written since it was locked.")
            again = call(unit, table, "keys", "checks", may_wait="may_wait", patient="patient")
            body.add(f"RETURN {again};")
    body.add("RETURN stored IS TRUE AND settled IS NOT FALSE;")


def _look_at_held(unit: Unit, body: Body, rules: list[BoundRule], flat: list[BoundRule]) -> None:
    """`_look` with no query, for the one row that was read as it was locked. It serves only where
    no statement is under way, so that the correction need not wait."""
    calls, needed, values, right = one_parent.calls_on(unit, "held"), [], [], []
    sure = ["held.place IS NOT NULL", f"btrim({queue.UNDER_WAY}, '* ') = ''"]
    if flat != rules:
        sure.append(f"checks <@ {unit.numbers(flat)}")
    for rule in flat:
        sql, among = calls.correction(rule), unit.among(rule) if rules[1:] else "true"
        needed.append(all_of(among, sql.needed))
        values.append(sql.value)
        right.append(any_of(untrue(among), calls.holds([rule])))
    each = map(any_of, right, needed) if rules[1:] else ()
    with body.when(" AND ".join([*sure, *each, any_of(*needed)])):
        row = _corrected(unit, "(held.r)", flat, needed if rules[1:] else ["true"], values)
        body.add(f"wrong := keys;\ncorrected := ARRAY[{row}];")
        body.otherwise(f"{' AND '.join(sure)} AND {all_of(*right)}")
        body.add("RETURN true;")
        body.otherwise()
        body.add("held := NULL;")


def _corrected(
    unit: Unit, row: str, rules: list[BoundRule], needed: list[str], values: list[str]
) -> str:
    table, fields = rules[0].table, []
    for column in unit.plan.columns[table]:
        arms = [
            arm for rule, *arm in zip(rules, needed, values, strict=True) if rule.target == column
        ]
        present = f"{row}.{column.sql}" + f"::{column.base}" * bool(arms)
        fields.append(case(((when, value) for when, value in arms), present))
    return f"ROW({', '.join(fields)})::{unit.row_type(table)}"


def _look(unit: Unit, body: Body, rules: list[BoundRule], keys: Keys) -> None:
    """SELECT <keys of the wrong rows>, <those rows corrected>, <whether the others are right>"""
    table, numbers = rules[0].table, range(len(rules))
    needed = " OR ".join(f'r."#needed{n}"' for n in numbers)
    settled = " AND ".join(f'(r."#holds{n}" OR r."#needed{n}") IS NOT FALSE' for n in numbers)
    arms = [f'r."#needed{n}"' if rules[1:] else "true" for n in numbers]
    row = _corrected(unit, "r", rules, arms, [f'r."#value{n}"' for n in numbers])
    results = [keys.type.of("r", table.identity), row]
    if keys.single:
        listed = [*(f"CASE WHEN {needed} THEN ARRAY[{sql}] END" for sql in results), settled]
    else:
        order = _order(rules)
        listed = [f"array_agg({sql}{order}) FILTER (WHERE {needed})" for sql in results]
        listed.append(f"bool_and({settled})")
    into = "INTO wrong, corrected, settled"
    body.add("SELECT " + ",\n  ".join(listed) + f"\n{into} FROM {_computed(unit, rules, keys)};")


def _order(rules: list[BoundRule]) -> str:
    """A unique index checks row by row. So positions that go down are written from the lowest, and
    those that go up from the highest: each then finds its place vacated."""
    table = rules[0].table
    for n, target in enumerate(rule.target for rule in rules):
        if target and not target.opaque and any(target.name in key for key in table.unique_keys):
            down = f'CASE WHEN r."#value{n}" < {target.of("r")} THEN r."#value{n}" END'
            keys = select_list("r", table.identity)
            return f' ORDER BY {down}, r."#value{n}" DESC, {keys}'
    return ""


def _computed(unit: Unit, rules: list[BoundRule], keys: Keys) -> str:
    """The rows `r`, each with whether every rule holds, whether it corrects, and to what."""
    table, calls = rules[0].table, Calls(unit, kept=True)
    outputs, asked = [select_list("r", unit.plan.columns[table])], ""
    for n, rule in enumerate(rules):
        assert rule.target
        calls.only_if = f"(SELECT {unit.among(rule)})" if rules[1:] else None
        sql, holds = calls.correction(rule), calls.holds([rule])
        needed, value = sql.needed, sql.value
        if calls.only_if:
            needed, holds = (
                f"({calls.only_if} AND {needed})",
                f"CASE WHEN {calls.only_if} THEN {holds} END",
            )
        if sql.unsure:
            unsure = " AND ".join(filter(None, [calls.only_if, sql.unsure]))
            answer = f"CASE WHEN {unsure} THEN {ask_python(unit, rule, 'r', None, 'r')} END"
            asked += f"\nCROSS JOIN LATERAL (SELECT {answer} OFFSET 0) AS p{n}(answer)"
            needed = f"({needed} OR cardinality(p{n}.answer) IS NOT DISTINCT FROM 1)"
            value = (
                f"CASE WHEN p{n}.answer IS NULL THEN {value} ELSE"
                f" p{n}.answer[1]::{rule.target.base} END"
            )
        if lacking := lacks_parent(rule, "r", is_deferrable):
            # Its parent may be yet to come, so the value that the writer gave stays for now.
            needed = f"CASE WHEN {needed} THEN NOT ((SELECT patient) AND {lacking}) ELSE false END"
        outputs.append(f'{holds} AS "#holds{n}", {needed} AS "#needed{n}", {value} AS "#value{n}"')
    listed = ",\n  ".join(outputs)
    rows = keys.rows(table, table.identity)
    return f"(\n  SELECT {listed}\nFROM {rows}{calls.joins}{asked} OFFSET 0) AS r"


def ask_python(unit: Unit, rule: BoundRule, row: str, old: str | None, stored: str | None) -> str:
    """NULL where the rule holds. Else an array: of the value to write, or of NULL and the cause
    for which there is none."""
    images = ", ".join(unit.verdicts.image(rule.table, alias) for alias in (row, old, stored))
    return f"srml._wanted({literal(unit.form.evaluator)}, {unit.plan.number(rule)}, {images})"


def give_up(unit: Unit, body: Body, rules: Sequence[BoundRule], how: str = "") -> None:
    reports = [literal(json.dumps(violations.unsettled(unit.plan, rule, how))) for rule in rules]
    refuse = f"PERFORM {unit.form.helper('refuse')}(ARRAY[{', '.join(reports)}]::jsonb[]);"
    note = "Refuses corrections that never settle"
    function = unit.objects.step(
        rules[0].table,
        "give_up",
        "() RETURNS void",
        note,
        lambda b: b.add(refuse),
        refuse,
        access="public",
        options=[SAFE_PATH],
    )
    body.add(f"PERFORM {function}();")
