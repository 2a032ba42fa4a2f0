"""Describing violations: in SQL, and by the evaluator where SQL is unsure or has no translation."""

from __future__ import annotations

from functools import partial

from srml_pg.plan.checks import Check
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.sqlgen.error_guards import UNSURE_CAUSES
from srml_pg.sqlgen.logic import Unsupported, all_of, any_of, as_text, one_of, untrue
from srml_pg.triggers.objects import SAFE_PATH
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit

MAX_REPORTED = 100
"""Violations in one error. Finding a million would only delay the refusal."""


def function(unit: Unit, table: Table) -> str:
    """A function for the violations of `checks` among the rows `news`; NULL if there are none.

    It reads the rows and never a running total. It has its caller's rights, and so is no secret.
    """
    rows = f"{unit.row_type(table)}[]"
    return unit.objects.step(
        table,
        "report",
        f"({unit.declared(table, news=rows, olds=rows, checks='int4[]')}) RETURNS jsonb[]",
        f"Says how rows of {table.label} break the rules",
        partial(_write, unit, table),
        options=["STABLE", SAFE_PATH],
        access="public",
    )


def call(unit: Unit, table: Table, news: str, olds: str, checks: str) -> str:
    return f"{function(unit, table)}({unit.given(table, news=news, olds=olds, checks=checks)})"


def source(check: Check) -> str:
    """A FROM clause for `news` as `r`, and for a rule with `on` their old versions as `o`."""
    if not check.on:
        return "unnest((SELECT news)) AS r"
    return (
        "(SELECT unnest((SELECT news)), unnest((SELECT olds))) AS u(new, old)\n"
        "CROSS JOIN LATERAL (SELECT (u.new).*) AS r CROSS JOIN LATERAL (SELECT (u.old).*) AS o"
    )


def calls_on(unit: Unit, check: Check) -> Calls:
    calls = Calls(unit, old="o" if check.on else None)
    calls.has_old = "num_nulls(u.old) = 0".join("()")
    return calls


def suspect(unit: Unit, check: Check) -> str:
    """A row of `source` as the JSON that the evaluator is given."""
    table, verdicts = check.table, unit.verdicts
    old = (
        f"CASE WHEN olds IS NOT NULL THEN {verdicts.image(table, 'o')} END" if check.on else "NULL"
    )
    key, number = verdicts.key(table), unit.plan.number(check)
    return f"json_build_array({key}::text, ARRAY[{number}], {verdicts.image(table, 'r')}, {old})"


def _write(unit: Unit, table: Table, body: Body) -> None:
    body.declare("violations", "jsonb[] := '{}'")
    for check in unit.plan.checks_on(table):
        calls = calls_on(unit, check)
        fails = f"NOT {calls.holds([check])}"
        with body.when(unit.among(check)):
            if check.on and not check.local:
                # Such a rule has its first look here, and a report is slow to start.
                body.add(f"PERFORM FROM {source(check)}{calls.joins}\nWHERE {fails} LIMIT 1;")
            with body.when("FOUND" if check.on and not check.local else None):
                if unsure := _in_sql(unit, body, check):
                    _in_python(unit, body, check, unsure)
    body.add("RETURN nullif(violations, '{}');")


def _in_sql(unit: Unit, body: Body, check: Check) -> tuple[Calls, str] | None:
    """Reports what SQL is sure of, and returns the condition for the other rows, if any."""
    calls = calls_on(unit, check)
    try:
        if check in unit.verdicts.slow:
            raise Unsupported(unit.verdicts.slow[check])
        failures = [failure for failure in calls.failures(check) if failure.when != "false"]
    except Unsupported:
        calls = calls_on(unit, check)
        return calls, f"NOT {calls.holds([check])}"
    unsure = "false"
    if unit.form.evaluator and calls.may_be_unsure(check):
        causes = [literal(cause) for cause in UNSURE_CAUSES]
        unsure = any_of(*(all_of(f.when, one_of(f.cause, causes)) for f in failures))
    for failure in failures:
        values = {
            "found": failure.found,
            "expected": failure.expected,
            "message": " || ".join(map(as_text, failure.message)),
            "cause": failure.cause,
            "absent": failure.absent,
        }
        report = unit.verdicts.report(check, failure.instance, values)
        body.add(
            f"violations := violations || ARRAY(SELECT {report}\n"
            f"FROM {source(check)}{calls.joins}\nWHERE {all_of(failure.when, untrue(unsure))});"
        )
    return None if unsure == "false" else (calls, unsure)


def _in_python(unit: Unit, body: Body, check: Check, which: tuple[Calls, str]) -> None:
    calls, condition = which
    body.add(
        f"SELECT json_agg({suspect(unit, check)}) INTO {body.declare('suspects', 'text')}\n"
        f"FROM {source(check)}{calls.joins}\nWHERE {condition};"
    )
    with body.when("suspects IS NOT NULL"):
        judged = f"srml._judge({literal(unit.form.evaluator)}, suspects)"
        body.add(f"violations := violations || ARRAY(SELECT v::jsonb FROM {judged} AS v);")
