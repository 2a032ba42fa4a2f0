"""Step 4: correcting stored rows by UPDATE, once their relatives have changed."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from srml_pg.plan import violations
from srml_pg.plan.checks import BoundRule
from srml_pg.plan.plan import by_name, by_update
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Column, Table
from srml_pg.sqlgen.columns import comparable
from srml_pg.sqlgen.logic import all_of, any_of, case, untrue
from srml_pg.triggers import locks, log, one_parent, queue, totals
from srml_pg.triggers.keys import Keys, select_list
from srml_pg.triggers.objects import SAFE_PATH
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import is_deferrable, lacks_parent, open_tables
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit
from srml_pg.triggers.updates import Update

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
) -> str:
    """SQL that applies the rules among `checks` to the rows that have `keys`, by UPDATE.

    It gives whether every row was right or has been changed. A changed row needs no verdict here,
    because the UPDATE's own triggers take it through all the steps again. They pass over a row
    that it leaves as it was, so writing the value that is there already settles nothing.
    """
    key = f"{unit.identity(table).sql}[]"
    parameters = unit.declared(
        table, keys=key, checks="int4[]", locked="bool", may_wait="bool", patient="bool"
    )
    given = unit.given(
        table,
        keys=keys,
        checks=checks,
        locked=str(locked).lower(),
        may_wait=may_wait,
        patient=patient,
    )
    note, write = f"Corrects stored rows of {table.label}", partial(_write, unit, table)
    function = unit.objects.step(table, "correct", f"({parameters}) RETURNS bool", note, write)
    return f"{function}({given})"


def on_held_row(
    unit: Unit, body: Body, held: str, keys: str, woken: dict[BoundRule, str]
) -> str | None:
    """`call` with no query but the UPDATE, for the one row that was read as it was locked.
    `woken` has the condition under which each rule applies.

    The SQL gives NULL where it cannot serve: while a statement is under way, for which the
    correction might have to wait, or if the row has been written since.
    """
    rules, calls = list(woken), one_parent.calls_on(unit, held, body)
    in_turn = any(source in woken for rule in rules for source in unit.plan.sources_in_table(rule))
    if in_turn or any(log.is_logged(unit, rule) for rule in rules):
        return None
    serves = f"{held}.place IS NOT NULL AND NOT {queue.ANY_UNDER_WAY}"
    right, needed, values = [], [], []
    for rule in rules:
        calls.only_if = all_of(woken[rule], serves)  # On any other row it might raise an error.
        sql = calls.correction(rule)
        right.append(any_of(untrue(woken[rule]), calls.holds([rule])))
        needed.append(
            all_of(woken[rule], sql.needed, _changes(unit, rule, f"({held}.r)", sql.value))
        )
        values.append(sql.value)
    row = _corrected(unit, f"({held}.r)", rules, needed if rules[1:] else ["true"], values)
    update = _update(unit, rules[0].table).call(keys, f"ARRAY[{row}]", f"{held}.place")
    # A single rule is past its first arm only if it does not hold.
    correctable = all_of(*map(any_of, right, needed)) if rules[1:] else needed[0]
    return f"CASE\n  WHEN {all_of(*right)} THEN true\n  WHEN {correctable}\n  THEN {update} END"


def _changes(unit: Unit, rule: BoundRule, row: str, value: str) -> str:
    """The condition that writing `value` to `row` is a change that its triggers will notice."""
    assert rule.target
    written = comparable(rule.target, value, unit.form.helper("text"))
    return f"({written} IS DISTINCT FROM {unit.compared(rule.target, row)})"


def _is_flat(unit: Unit, rule: BoundRule) -> bool:
    return any(totals.is_flat(unit, rule, kept.lock) for kept in unit.translations[rule].kept)


def _update(unit: Unit, table: Table) -> Update:
    rules = rules_on(unit, table)

    @contextmanager
    def as_correction(body: Body) -> Iterator[None]:
        with body.when(f"pg_catalog.pg_trigger_depth() > {MAX_DEPTH}"):
            give_up(unit, body, rules, f" within {MAX_DEPTH} steps from row to row")
        with queue.correcting(body):
            yield

    flat = [_is_flat(unit, rule) for rule in rules]
    targets = by_name({rule.target for rule in rules if rule.target})
    return Update(unit, table, targets, any(flat), not all(flat), as_correction)


def _write(unit: Unit, table: Table, body: Body) -> None:
    rules, keys = rules_on(unit, table), Keys("keys", unit.identity(table))
    wrong = Keys(body.declare("wrong", f"{keys.type.sql}[]"), keys.type)
    body.declare("corrected", f"{unit.row_type(table)}[]")
    body.declare("settled", "bool")
    _sources_first(unit, body, rules)
    open_tables(body, unit.verdicts.slow.keys() & rules)
    with body.block("LOOP", "END LOOP;"):
        for each in keys.cases(body, worthwhile=not all(_is_flat(unit, rule) for rule in rules)):
            _look(unit, body, rules, each)
        with body.when("wrong IS NULL"):
            body.add("RETURN settled IS NOT FALSE;")
            body.otherwise(f"may_wait AND {queue.correction_must_wait(unit, rules)}")
            queue.add(unit, body, table, "correction", "checks", keys="keys")
            body.add("RETURN true;")
        body.add("EXIT WHEN locked;")
        body.comment("A row is locked before the value that is written to it is computed.")
        body.add(f"PERFORM FROM {wrong.rows(table, table.identity)} FOR NO KEY UPDATE OF r;")
        body.add("locked := true;")
    for n, rule in enumerate(rules):
        if log.is_logged(unit, rule):
            rest = f'\nFROM {_computed(unit, rules, wrong)} WHERE r."#needed{n}"'
            log.note(unit, body, rule, "r", f'r."#value{n}"', rest, deeper=1)
    # Not as an operand of AND, from which the planner may drop it.
    locks.call(body, _update(unit, table).call("wrong", "corrected"))
    body.add("RETURN done AND settled IS NOT FALSE;")


def _sources_first(unit: Unit, body: Body, rules: list[BoundRule]) -> None:
    """One UPDATE computes all its rules from the stored row. So a cap such as
    `least(discount, total)` is taken apart and afterwards, or it would be set for good by a total
    that is about to change."""
    for rule in reversed(rules):
        if sources := unit.plan.sources_in_table(rule):
            again = partial(call, unit, rule.table, "keys", may_wait="may_wait", patient="patient")
            with body.when(f"{unit.among(rule)} AND {unit.any_among(sources)}"):
                body.add(f"settled := {again(f'array_remove(checks, {unit.plan.number(rule)})')};")
                locks.call(body, again(unit.numbers([rule])))
                body.add("RETURN done AND settled;")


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
    changes = [_changes(unit, rule, "r", f'r."#value{n}"') for n, rule in enumerate(rules)]
    settled = " AND ".join(
        f'(r."#holds{n}" OR r."#needed{n}" AND {changes[n]}) IS NOT FALSE' for n in numbers
    )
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


def selected_into(body: Body, target: Column, value: str) -> tuple[str, str, str]:
    """A variable for a value of `target`, what to select into it, and how to read it back.
    PL/pgSQL takes no composite among several variables, so such a value goes inside an array."""
    if not target.opaque or target.is_array:
        variable = body.variable("value", target.base)
        return variable, value, variable
    variable = body.variable("value", f"{target.base}[]")
    return variable, f"ARRAY[{value}]", f"{variable}[1]"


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
