"""What a compiled script needs because it has neither Python nor event triggers."""

from __future__ import annotations

from srml_pg.plan.quoting import identifier
from srml_pg.plan.tables import Table
from srml_pg.triggers import reports, schema_guard
from srml_pg.triggers.keys import select_list
from srml_pg.triggers.objects import SAFE_PATH, Generated
from srml_pg.triggers.plpgsql import Body, wrapped
from srml_pg.triggers.rule_functions import Calls
from srml_pg.triggers.unit import Unit

RESULT = (
    "ruleset text, rule text, relation text, key jsonb, target text, found text, expected text, "
    "message text"
)


def add_violations_function(unit: Unit, only: Table | None = None, name: str = "") -> None:
    """Like `srml.violations`, it runs with the caller's rights, so it reveals nothing.

    A user's function must not get those rights. Where a rule calls one, the scan runs as the owner,
    and is closed to roles that lack the owner's rights.
    """
    body, plan, objects = Body(), unit.plan, unit.objects
    for table in dict.fromkeys(check.table for check in plan.checks if not check.on):
        if only not in (None, table):
            continue
        checks, calls = [check for check in plan.checks_on(table) if not check.on], Calls(unit)
        holds = calls.holds(checks)
        suspects = unit.batches(table, f"{table.sql} AS r{calls.joins} WHERE NOT {holds}")
        found = reports.call(unit, table, "s.news", "NULL", unit.numbers(checks))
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
        name or objects.form.helpers + "violations",
        f"() RETURNS TABLE ({RESULT})",
        options if trusted else [*options, "SECURITY DEFINER"],
        body.text(),
        "The stored rows that break the rules",
        access="public" if trusted else "owner",
    )


def add_anchors(unit: Unit) -> None:
    """Has PostgreSQL refuse to drop or retype what the triggers' text depends on, and name the
    rules when it does. A view depends on all that it mentions."""
    plan = unit.plan
    for table in plan.tables:
        sources = [table.sql]
        if schema_guard.needs_its_partitions(plan, table):
            sources += [f"{identifier(s)}.{identifier(name)}" for s, name, _ in table.partitions]
        listed = select_list("r", plan.columns[table])
        query = "\nUNION ALL ".join(f"SELECT {listed} FROM {s} AS r WHERE false" for s in sources)
        calls = (call for check in plan.checks_on(table) for call in check.calls)
        query += "".join(dict.fromkeys(f" AND {call.anchor} IS NULL" for call in calls))
        name = schema_guard.anchor_name(unit, table)
        create = wrapped(f"CREATE VIEW {unit.form.qualified(name)} AS {query}")
        comment = f"Keeps what rules read of {table.label} from being dropped or retyped"
        unit.objects.add(Generated("VIEW", name, create, comment))


def forbid_parents(unit: Unit) -> None:
    """A statement on a parent table fires none of its child's statement triggers. PostgreSQL gives
    no parent to a table that has a row trigger with a transition table, even one that never fires.
    Its event is one whose rows are collected anyway."""
    calls = {trigger.on: trigger.call for trigger in reversed(unit.objects.triggers)}
    for table in (table for table in unit.plan.tables if table.kind == "r"):
        call = calls.get(table.sql)
        event = "DELETE" if unit.plan.is_linked(table) else "UPDATE"
        rest = "REFERENCING OLD TABLE AS srml_old FOR EACH ROW WHEN (false)"
        if call:
            on = (table.schema, table.name)
            unit.objects.trigger(on, "no_parent", f"AFTER {event}", rest, call)
