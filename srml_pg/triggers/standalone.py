"""What a compiled script needs because it has neither Python nor event triggers."""

from __future__ import annotations

from srml_pg.plan.plan import by_name
from srml_pg.plan.quoting import identifier
from srml_pg.triggers import reports
from srml_pg.triggers.keys import select_list
from srml_pg.triggers.objects import SAFE_PATH, Generated
from srml_pg.triggers.plpgsql import Body, wrapped
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit

_RESULT = (
    "ruleset text, rule text, relation text, key jsonb, target text, found text, expected text, "
    "message text"
)


def add_violations_function(unit: Unit) -> None:
    """Like `srml.violations`, it runs with the caller's rights, so it reveals nothing.

    A user's function must not get those rights. Where a rule calls one, the scan runs as the owner,
    and is closed to roles that lack the owner's rights.
    """
    body, plan, objects = Body(), unit.plan, unit.objects
    for table in dict.fromkeys(check.table for check in plan.checks if not check.on):
        checks, calls = [check for check in plan.checks_on(table) if not check.on], Calls(unit)
        holds = calls.holds(checks)
        suspects = unit.batches(table, f"{table.sql} AS r{calls.joins} WHERE NOT {holds}")
        found = f"{reports.function(unit, table)}(s.news, NULL, {unit.numbers(checks)})"
        body.add(
            "RETURN QUERY SELECT v ->> 'ruleset', v ->> 'rule', concat(v ->> 'schema', '.', v"
            " ->> 'table'),\n"
            "  nullif(v -> 'key', 'null'), v ->> 'target', v ->> 'found', v ->> 'expected',\n"
            "  concat(v ->> 'message', ' (cannot be computed: ' || (v ->> 'cause') || ')')\n"
            f"FROM ({suspects}) AS s(news), unnest({found}) AS v;"
        )
    trusted = all(call.trusted for check in plan.checks if not check.on for call in check.calls)
    options = ["STABLE", SAFE_PATH, "SET row_security = off", "SET jit = off"]
    objects.function(
        objects.form.helpers + "violations",
        f"() RETURNS TABLE ({_RESULT})",
        options if trusted else [*options, "SECURITY DEFINER"],
        body.text(),
        "The stored rows that break the rules",
        access="public" if trusted else "owner",
    )


def add_anchors(unit: Unit) -> None:
    """Has PostgreSQL refuse to drop or retype a column that the triggers' text depends on, and
    name the rules when it does. A view depends on all that it selects."""
    for table in unit.plan.tables:
        columns = by_name(unit.plan.columns[table])
        readers = unit.plan.readers(table)
        calls = [call for check in unit.plan.checks_on(table) for call in check.calls]
        # With the digests in its name, a function that has been replaced shows as drift.
        digests = (call.digest for call in calls if call.digest)
        name = unit.objects.name(table, "is_read_by_" + "_".join(c.id for c in readers), *digests)
        sources = [table.sql]
        if any(walk and c.table_at(walk) == table for c in readers for walk in c.reads):
            # Dropping a partition would take rows from under their relatives' rules.
            sources += [
                f"{identifier(schema)}.{identifier(n)}" for schema, n, _ in table.partitions
            ]
        listed = select_list("r", columns)
        query = "\nUNION ALL ".join(f"SELECT {listed} FROM {s} AS r WHERE false" for s in sources)
        query += "".join(dict.fromkeys(f" AND {call.anchor} IS NULL" for call in calls))
        create = wrapped(f"CREATE VIEW {unit.form.qualified(name)} AS {query}")
        comment = (
            f"Keeps the columns of {table.label} that rules read from being dropped or retyped"
        )
        unit.objects.add(Generated("VIEW", name, create, comment))
