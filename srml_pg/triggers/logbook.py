"""Writing to `srml.log`: warnings, and the corrections that were really stored."""

from __future__ import annotations

from srml_pg.plan.checks import BoundRule
from srml_pg.plan.plan import by_name
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.triggers.objects import SAFE_PATH
from srml_pg.triggers.rows import Code, Rows


def recorder(code: Code, table: Table) -> str:
    """A function that lets the tables' owner log under this table's rule sets, and no others."""
    names = ", ".join(sorted({literal(check.ruleset) for check in code.plan.checks_on(table)}))
    body = (
        "\nBEGIN\n"
        "    INSERT INTO srml._log (logged_by, action, entry)\n"
        f"    SELECT srml._writer(), action, entry WHERE entry ->> 'ruleset' IN ({names});\n"
        "END\n"
    )
    return code.objects.function(
        code.objects.name(table, "log"),
        "(action text, entry jsonb) RETURNS void",
        ("SECURITY DEFINER", SAFE_PATH),
        body,
        f"Logs for the rules on {table.label}",
        access="granted",
    )


def logs(code: Code, rule: BoundRule) -> bool:
    return rule.ruleset in code.plan.logged


def note(code: Code, rule: BoundRule, alias: str, value: str, rest: str, *, deeper: int) -> None:
    """Notes a correction that is about to be made. The row may yet be skipped by ON CONFLICT or
    changed by another trigger, so it is logged only once `confirm` has seen it stored."""
    assert rule.target
    spelled = code.verdicts.spelled
    values = {
        "found": spelled(rule.target, f"{alias}.{rule.target.sql}"),
        "expected": spelled(rule.target, value),
    }
    code.body.add(
        f"INSERT INTO {_pending(code, rule.table)}\n"
        f"SELECT pg_current_xact_id(), statement_timestamp(), pg_trigger_depth() + {deeper}, "
        + ("'UPDATE'" if deeper else "TG_OP")
        + f",\n{code.verdicts.report(rule, 0, values, alias)}{rest};"
    )


def confirm(code: Code, rows: Rows, event: str) -> None:
    rules = [r for r in code.plan.corrections if r.table == rows.table and logs(code, r)]
    if not rules or code.plan.warns:
        return
    pending = _pending(code, rows.table)
    # By time too, so as not to pass over all that earlier statements have noted and deleted.
    mine = "p.writer = pg_current_xact_id() AND p.began = statement_timestamp()"
    mine += " AND p.depth >= pg_trigger_depth()"
    targets = ", ".join(
        f"({literal(column.name)}, {code.verdicts.spelled(column, f'r.{column.sql}')})"
        for column in by_name({rule.target for rule in rules if rule.target})
    )
    with code.body.when(f"EXISTS (SELECT FROM {pending} AS p WHERE {mine})"):
        code.body.add(
            f"WITH stored AS (\n"
            f"    DELETE FROM {pending} AS p WHERE {mine}\n"
            "    AND jsonb_build_array(p.entry -> 'key', p.entry -> 'target',"
            " p.entry -> 'expected')\n"
            f"        IN (SELECT jsonb_build_array({code.verdicts.key(rows.table)}, t.name,"
            f" t.value)\n"
            f"            FROM {rows.source}, LATERAL (VALUES {targets}) AS t(name, value))\n"
            "    RETURNING p.entry)\n"
            f"SELECT count({recorder(code, rows.table)}('corrected', s.entry))\n"
            f"INTO {code.body.shared('logged', 'int8')} FROM stored AS s;"
        )
        # An upsert's UPDATE triggers fire first, and must leave the rest to its INSERT triggers.
        rest = f"(p.event = '{event.upper()}' OR p.depth > pg_trigger_depth())"
        code.body.add(f"DELETE FROM {pending} AS p WHERE {mine} AND {rest};")


def _pending(code: Code, table: Table) -> str:
    columns = (
        "writer xid8, began timestamptz, depth int4, event text, entry jsonb, "
        "never bool, UNIQUE (writer, began, depth, never)"  # An index, since NULLs never conflict.
    )
    return code.objects.table(table, "noted", columns, f"Corrections of {table.label} under way")
