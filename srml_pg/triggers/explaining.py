"""Describing violations in SQL, which a compiled script does where the extension asks Python."""

from __future__ import annotations

from collections.abc import Sequence

from srml_pg.plan.checks import Check
from srml_pg.plan.tables import Table
from srml_pg.sqlgen import checks as sql_checks
from srml_pg.triggers.body import Body
from srml_pg.triggers.objects import SAFE_PATH, Generated, Objects
from srml_pg.triggers.rows import Rows, collate


def violations(objects: Objects, rows: Rows, checks: Sequence[Check]) -> str:
    """Selects the violations of `checks` among `rows`, as `v`."""
    verdicts, table = objects.verdicts, rows.table
    if objects.form.evaluator:
        return verdicts.asking_python(checks, rows.source, rows.old, objects.form.evaluator)
    row_type = _row_type(objects, table)

    def row(alias: str | None) -> str:
        listed = ", ".join(f"{alias}.{column.sql}" for column in objects.plan.columns[table])
        return f"ROW({listed})::{row_type}" if alias else "NULL"

    query = verdicts.query(old=rows.old)
    proved = verdicts.holds(checks, query)
    numbers = sorted(map(objects.plan.number, checks))
    call = f"{_explainer(objects, table, row_type)}(ARRAY{numbers}, {row('r')}, {row(rows.old)})"
    return f"SELECT {call} AS v\nFROM {rows.source} {query.joins}\nWHERE NOT {proved}"


def _row_type(objects: Objects, table: Table) -> str:
    fields = ", ".join(f"{c.sql} {c.base}{collate(c)}" for c in objects.plan.columns[table])
    name = objects.name(table, "row", fields)
    create = f"CREATE TYPE {objects.form.qualified(name)} AS ({fields})"
    return objects.add(Generated("TYPE", name, create, f"What rules read of {table.label}"))


def _explainer(objects: Objects, table: Table, row_type: str) -> str:
    name, body = objects.name(table, "explain", row_type), Body()
    if objects.has(name):
        return objects.form.qualified(name)
    for check in objects.plan.checks_on(table):
        query = objects.verdicts.query(old="o" if check.on else None)
        failures = [f for f in sql_checks.failures(check, query) if f.when != "false"]
        source = "(SELECT (new_row).* OFFSET 0) AS r"
        source += " CROSS JOIN (SELECT (old_row).* OFFSET 0) AS o" if check.on else ""
        for failure in failures:
            values = {
                "found": failure.found,
                "expected": failure.expected,
                "message": " || ".join(f"({part})::text" for part in failure.message),
                "cause": failure.cause,
                "absent": failure.absent,
            }
            report = objects.verdicts.report(check, failure.instance, values)
            body.comment(f"{check.id!a}")
            with body.when(f"{objects.plan.number(check)} = ANY (checks)"):
                body.add(
                    f"RETURN QUERY SELECT {report}\n"
                    f"FROM {source} {query.joins}\nWHERE {failure.when};"
                )
    return objects.function(
        name,
        f"(checks int4[], new_row {row_type}, old_row {row_type}) RETURNS SETOF jsonb",
        ("STABLE", SAFE_PATH),
        body.text(),
        f"Says how a row of {table.label} breaks the rules",
        access="public",
    )
