"""Writing to `srml.log`: warnings, and the corrections that were really stored."""

from __future__ import annotations

from srml_pg.plan.checks import BoundRule
from srml_pg.plan.plan import by_name
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.triggers.objects import SAFE_PATH
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit


def recorder(unit: Unit, table: Table) -> str:
    """A function that lets the tables' owner log under this table's rule sets, and no others."""
    names = ", ".join(sorted({literal(check.ruleset) for check in unit.plan.checks_on(table)}))
    body = (
        "\nBEGIN\n"
        "    INSERT INTO srml._log (logged_by, action, entry)\n"
        f"    SELECT srml._writer(), action, entry WHERE entry ->> 'ruleset' IN ({names});\n"
        "END\n"
    )
    return unit.objects.function(
        unit.objects.name(table, "log"),
        "(action text, entry jsonb) RETURNS void",
        ("SECURITY DEFINER", SAFE_PATH),
        body,
        f"Logs for the rules on {table.label}",
        access="granted",
    )


def is_logged(unit: Unit, rule: BoundRule) -> bool:
    return rule.ruleset in unit.plan.logged


def note(
    unit: Unit, body: Body, rule: BoundRule, alias: str, value: str, rest: str, *, deeper: int
) -> None:
    """Notes a correction that is about to be made. The row may yet be skipped by ON CONFLICT or
    changed by another trigger, so it is logged only once `confirm` has seen it stored."""
    assert rule.target
    spelled = unit.verdicts.spelled
    values = {
        "found": spelled(rule.target, f"{alias}.{rule.target.sql}"),
        "expected": spelled(rule.target, value),
    }
    body.add(
        f"INSERT INTO {_pending(unit, rule.table)}\n"
        f"SELECT pg_current_xact_id(), statement_timestamp(), pg_trigger_depth() + {deeper}, "
        + ("'UPDATE'" if deeper else "TG_OP")
        + f",\n{unit.verdicts.report(rule, 0, values, alias)}{rest};"
    )


def confirm(unit: Unit, body: Body, table: Table) -> None:
    """For a statement trigger: logs the notes that its new rows bear out, and drops the rest."""
    rules = [r for r in unit.plan.corrections if r.table == table and is_logged(unit, r)]
    pending = _pending(unit, table)
    # By time too, so as not to pass over all that earlier statements have noted and deleted.
    mine = "p.writer = pg_current_xact_id() AND p.began = statement_timestamp()"
    mine += " AND p.depth >= pg_trigger_depth()"
    targets = ", ".join(
        f"({literal(column.name)}, {unit.verdicts.spelled(column, f'r.{column.sql}')})"
        for column in by_name({rule.target for rule in rules if rule.target})
    )
    with body.when(f"EXISTS (SELECT FROM {pending} AS p WHERE {mine})"):
        body.add(
            f"WITH stored AS (\n"
            f"    DELETE FROM {pending} AS p WHERE {mine}\n"
            "    AND jsonb_build_array(p.entry -> 'key', p.entry -> 'target',"
            " p.entry -> 'expected')\n"
            f"        IN (SELECT jsonb_build_array({unit.verdicts.key(table)}, t.name,"
            f" t.value)\n"
            f"            FROM srml_rows AS r, LATERAL (VALUES {targets}) AS t(name, value))\n"
            "    RETURNING p.entry)\n"
            f"SELECT count({recorder(unit, table)}('corrected', s.entry))\n"
            f"INTO {body.declare('logged', 'int8')} FROM stored AS s;"
        )
        # An upsert's UPDATE triggers fire first, and must leave the rest to its INSERT triggers.
        rest = "(p.event = TG_OP OR p.depth > pg_trigger_depth())"
        body.add(f"DELETE FROM {pending} AS p WHERE {mine} AND {rest};")


def _pending(unit: Unit, table: Table) -> str:
    columns = (
        "writer xid8, began timestamptz, depth int4, event text, entry jsonb, "
        "never bool, UNIQUE (writer, began, depth, never)"  # An index, since NULLs never conflict.
    )
    return unit.objects.table(
        unit.objects.name(table, "noted", columns),
        columns,
        f"Corrections of {table.label} under way",
    )
