"""A rule set as a plain SQL script, for servers without PL/Python."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from psycopg import RawCursor
from psycopg.errors import ObjectNotInPrerequisiteState
from psycopg.rows import tuple_row

from srml_pg.client.advice import advice_for
from srml_pg.client.connections import Connection
from srml_pg.client.resources import shipped
from srml_pg.client.script_frame import Frame
from srml_pg.errors import RuleSetError
from srml_pg.plan.binder import Binding, bind
from srml_pg.plan.catalog import Catalog, Fetch
from srml_pg.plan.checks import BoundRule
from srml_pg.plan.distribution import has_citus, layout_of
from srml_pg.plan.plan import Plan
from srml_pg.plan.privileges import by_owner, missing_indexes, require_access
from srml_pg.plan.quoting import dollar_quoted, regclass
from srml_pg.rules.model import Definition
from srml_pg.rules.printer import show_rule
from srml_pg.triggers import partition_guard, schema_guard
from srml_pg.triggers.citus import script as citus
from srml_pg.triggers.citus.groups import Groups, distribute, form_for
from srml_pg.triggers.generate import generate
from srml_pg.triggers.installed import differences
from srml_pg.triggers.objects import Form, Generated
from srml_pg.triggers.plpgsql import comment, printable, wrapped
from srml_pg.triggers.standalone import add_anchors, add_violations_function, forbid_parents
from srml_pg.triggers.unit import Unit

# A rule's SQL may name a label that the same transaction has added to an enum. Checking would fail.
_BEGIN = """\
DO $$BEGIN PERFORM pg_catalog.set_config('srml.path', pg_catalog.current_setting('search_path'), true),
  pg_catalog.set_config('srml.checks', pg_catalog.current_setting('check_function_bodies'), true); END$$;
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL check_function_bodies = off;"""  # noqa: E501

_END = """\
DO $$BEGIN PERFORM set_config('check_function_bodies', current_setting('srml.checks'), true),
  set_config('search_path', current_setting('srml.path'), true); END$$;"""

_NOTE_SCHEMAS = """\
DO $$BEGIN
  PERFORM pg_catalog.set_config('srml.schemas', pg_catalog.current_schemas(false)::text, true);
END$$;"""

_HELPER = (
    r"(CREATE OR REPLACE FUNCTION srml\._?(\w+).*?AS )\$\$(.*?)\$\$;\s*COMMENT .*? IS\s+'(.*?)';"
)


def compile_script(
    conn: Connection, name: str, definition: Definition, *, transaction: bool = True
) -> str:
    """The script that puts the rule set in force, in place of any earlier one of this name.

    It reads the catalog and writes nothing. RuleSetError names a rule that SQL cannot enforce.
    """
    with reading_catalog(conn) as (fetch, search_path):
        return compile_with(fetch, search_path, name, definition, transaction=transaction)


def compile_with(
    fetch: Fetch, search_path: list[str], name: str, definition: Definition, *, transaction: bool
) -> str:
    """`compile_script` for any driver. `search_path` is where to look for the rules' tables."""
    binding = bind(name, definition, Catalog(fetch), search_path)
    advice = advice_for(binding)
    frame = Frame(name)
    _, unit, groups = _generate(fetch, frame, binding, search_path)
    objects, form, plan = unit.objects, unit.form, unit.plan
    with_citus = has_citus(fetch)
    tables = ", ".join(table.sql for table in plan.tables)
    removal = [
        "-- Waits for uncommitted writers, so that none slips past the triggers.\n"
        + wrapped(f"LOCK TABLE {tables} IN SHARE ROW EXCLUSIVE MODE"),
        "-- Removes what an earlier script made.\n"
        + frame.removal(frame.replaced(fetch, form.schema, plan.tables), with_citus=with_citus),
    ]
    creation = [
        *map(_explained, objects.generated),
        "-- Gives it all to the tables' owner, and closes tables and privileged functions.\n"
        + frame.hand_over(form.schema, plan.tables[0]),
        *(trigger.create for trigger in objects.triggers),
        *partition_guard.after_creation(unit),
        *([] if groups else citus.pins(unit)),
    ]
    statements = [*removal, *creation]
    if with_citus:
        statements = citus.with_settings([*removal, *citus.creation(unit, groups, creation, fetch)])
    statements += [each.statement for each in advice]
    rules = [f"  {rule.id}: {show_rule(rule)}" for rule in definition.rules]
    notes = [
        f"Rule set {name!a}, compiled by srml-pg. To change it, compile the rule file again.",
        *rules,
        *(each.line for each in advice),
        f"Stored rows are not judged. To list the bad ones: SELECT *"
        f" FROM {form.helper('violations')}();",
        *(
            f"Writes will read a whole table until you run: {i}"
            for i in missing_indexes(plan.checks)
        ),
    ]
    return "".join(f"-- {printable(note)}\n" for note in notes) + _script(statements, transaction)


def removal_script(name: str, *, transaction: bool = True) -> str:
    """Removes the rule set from the first schema on the search path that has it."""
    script = _script(
        citus.with_settings([Frame(name).removal_by_path()]), transaction, first=[_NOTE_SCHEMAS]
    )
    return f"-- Removes the compiled rule set {name!a}.\n{script}"


def drift(conn: Connection, name: str, definition: Definition) -> list[str]:
    """A line for each way in which the database is not what the script would make it."""
    frame = Frame(name)
    with reading_catalog(conn) as (fetch, search_path):
        try:
            with conn.transaction():
                binding = bind(name, definition, Catalog(fetch), search_path)
                owner, unit, groups = _generate(fetch, frame, binding, search_path)
        except RuleSetError as error:
            if not frame.present(fetch, search_path):
                raise
            return [f'the rule set "{name}" no longer fits the tables: {error}']
        present = frame.present(fetch, frame.replaced(fetch, unit.form.schema, unit.plan.tables))
        if not present:
            return [f'the rule set "{name}" is missing']
        lines = [
            f"{what}{f' on {table}' if table else ''} is {problem}"
            for table, what, problem in differences(fetch, unit.objects, owner)
        ]
        wanted = {(unit.form.schema, made.name) for made in unit.objects.generated}
        lines += [f"{what} is stale" for place, what in present if place not in wanted]
        lines += groups.differences(fetch) if groups else []
        return lines or list(_refusals(conn, fetch, unit))


def _refusals(conn: Connection, fetch: Fetch, unit: Unit) -> Iterator[str]:
    """Why writes would fail although every object is as it should be."""
    unchanged = unit.form.qualified(schema_guard.function_name(unit))
    for table in unit.plan.tables:
        try:
            with conn.transaction():
                fetch(f"SELECT {unchanged}($1::text)::text", [regclass(table.schema, table.name)])
        except ObjectNotInPrerequisiteState as error:
            yield error.diag.message_primary or ""


@contextmanager
def reading_catalog(conn: Connection) -> Iterator[tuple[Fetch, list[str]]]:
    with conn.transaction(force_rollback=True), RawCursor(conn, row_factory=tuple_row) as cursor:

        def fetch(sql: str, parameters: Sequence[str]) -> list[str]:
            return [row[0] for row in cursor.execute(sql.encode(), parameters)]

        search_path = fetch("SELECT pg_catalog.unnest(pg_catalog.current_schemas(false))", ())
        cursor.execute("SET LOCAL search_path = pg_catalog, pg_temp")
        yield fetch, search_path


def _generate(
    fetch: Fetch, frame: Frame, binding: Binding, search_path: list[str]
) -> tuple[str, Unit, Groups | None]:
    owners = by_owner(binding.checks)
    if not owners:
        raise RuleSetError("the file has no rule or type for any table")
    plan = Plan(next(iter(owners.values())))
    if len(roles := {*owners, *(table.owner for table in plan.tables)}) > 1:
        raise RuleSetError(
            f"a compiled script is applied by the tables' owner, and these have several: "
            f"{', '.join(sorted(roles))}"
        )
    (owner,) = roles
    require_access(plan, owner, fetch)
    schemas = tuple(table.schema for table in plan.tables)
    layout = layout_of(plan, fetch)
    # A tenant's own schema comes before one that it shares with others.
    home = next((schema for schema in search_path if schema in schemas), schemas[0])
    for check in plan.checks:
        if isinstance(check, BoundRule) and check.rule.severity == "warning":
            cause = "cannot be compiled to plain SQL: a warning needs the extension's warn mode"
            raise RuleSetError(cause, rule=check.id, line=check.line)
    form = Form(home, frame.prefix, f"{frame.prefix}_", search_path=schemas)
    unit = generate(plan, form_for(form, layout) if layout else form)
    add_anchors(unit)
    forbid_parents(unit)
    add_violations_function(unit)
    schema_guard.add_functions(unit, fetch)
    _add_runtime(unit)
    groups = distribute(unit, layout, fetch) if layout else None
    frame.add_manifest(unit.objects, on_path=unit.form.schema in search_path)
    return owner, unit, groups


def _add_runtime(unit: Unit) -> None:
    """Copies those functions of `sql/10_runtime.sql` that the script calls, ahead of its own."""
    text = (shipped("sql") / "10_runtime.sql").read_text(encoding="utf-8")
    form, objects, helpers = unit.form, unit.objects, {}
    for head, name, body, note in re.findall(_HELPER, text, re.DOTALL):
        head, body = (
            re.sub(r"(?<!')srml\._?(\w+)", lambda m: form.helper(m[1]), t) for t in (head, body)
        )
        body = wrapped(re.sub(r"(?m)^(?: {4})+", lambda m: "\t" * (len(m[0]) // 4), body))
        create, note = wrapped(head) + dollar_quoted(body, "$$"), note.replace("''", "'")
        helpers[name] = Generated("FUNCTION", form.helpers + name, create, note, "public", body)
    used = {"refuse", "suspend", "resume"} if any(c.on for c in unit.plan.checks) else {"refuse"}
    callers = [made.create for made in objects.generated] + [t.create for t in objects.triggers]
    for _ in helpers:
        text = "".join([*callers, *(helpers[name].create for name in used)])
        used |= {name for name in helpers if form.helper(name) in text}
    objects.add_first([made for name, made in helpers.items() if name in used])


def _explained(made: Generated) -> str:
    # Without OR REPLACE, a function of the user's that has one of our names is safe.
    create = made.create.replace("CREATE OR REPLACE", "CREATE", 1)
    is_plain = made.kind == "TYPE" or (made.body or "").startswith("\n--")
    return create if is_plain else f"{comment(made.comment + '.')}\n{create}"


def _script(statements: list[str], transaction: bool, first: Sequence[str] = ()) -> str:
    parts = [*first, _BEGIN, *(f"{statement};" for statement in statements), _END]
    return "\n\n".join(["BEGIN;", *parts, "COMMIT;"] if transaction else parts) + "\n"
