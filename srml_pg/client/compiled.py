"""A rule set as a plain SQL script, for servers without PL/Python."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from psycopg import RawCursor
from psycopg.rows import tuple_row

from srml_pg.client.advice import advice_for
from srml_pg.client.connections import Connection
from srml_pg.client.resources import shipped
from srml_pg.errors import RuleSetError
from srml_pg.plan.binder import Binding, bind
from srml_pg.plan.catalog import Catalog, Fetch
from srml_pg.plan.checks import BoundRule
from srml_pg.plan.plan import Plan
from srml_pg.plan.privileges import by_owner, missing_indexes, require_access
from srml_pg.plan.quoting import dollar_quoted, identifier, literal
from srml_pg.rules.model import Definition
from srml_pg.rules.printer import show_rule
from srml_pg.triggers.generate import generate
from srml_pg.triggers.installed import differences, hand_over
from srml_pg.triggers.objects import Form, Generated, budgeted
from srml_pg.triggers.plpgsql import wrapped
from srml_pg.triggers.standalone import add_anchors, add_violations_function
from srml_pg.triggers.unit import Unit

TAG = "srml-pg rule set "
"""Starts the comment on each object, by which a later script finds it."""

# A rule's SQL may name a label that the same transaction has added to an enum. Checking would fail.
_BEGIN = """\
DO $$BEGIN
    PERFORM pg_catalog.set_config('srml.path', pg_catalog.current_setting('search_path'), true),
        pg_catalog.set_config('srml.checks',
            pg_catalog.current_setting('check_function_bodies'), true);
END$$;
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL check_function_bodies = off;"""

_END = """\
DO $$BEGIN
    PERFORM set_config('check_function_bodies', current_setting('srml.checks'), true),
        set_config('search_path', current_setting('srml.path'), true);
END$$;"""

_HELPER = (
    r"(CREATE OR REPLACE FUNCTION srml\._?(\w+).*?AS )\$\$(.*?)\$\$;\s*COMMENT .*? IS\s+'(.*?)';"
)

_TAGGED = """
SELECT o.type, o.identity, o.name
FROM pg_description d, pg_identify_object(d.classoid, d.objoid, 0) AS o
WHERE d.classoid IN ('pg_proc'::regclass, 'pg_class'::regclass, 'pg_type'::regclass)
  AND starts_with(d.description, {tag})"""


def compile_script(
    conn: Connection, name: str, definition: Definition, *, transaction: bool = True
) -> str:
    """The script that puts the rule set in force, in place of any earlier one of this name.

    It reads the catalog and writes nothing. RuleSetError names a rule that SQL cannot enforce.
    """
    with _catalog(conn) as (fetch, search_path):
        return compile_with(fetch, search_path, name, definition, transaction=transaction)


def compile_with(
    fetch: Fetch, search_path: list[str], name: str, definition: Definition, *, transaction: bool
) -> str:
    """`compile_script` for any driver. `search_path` is where to look for the rules' tables."""
    binding = bind(name, definition, Catalog(fetch), search_path)
    advice = advice_for(binding)
    owner, unit = _generate(fetch, name, binding)
    objects, form, plan = unit.objects, unit.form, unit.plan
    tables = ", ".join(table.sql for table in plan.tables)
    statements = [
        "-- Waits for uncommitted writers, so that none slips past the triggers.\n"
        f"LOCK TABLE {tables} IN SHARE ROW EXCLUSIVE MODE",
        _removal(name),
    ]
    for made in objects.generated:
        what = f"{made.kind} {form.qualified(made.name)}"
        statements.append(
            f"{made.create};\nCOMMENT ON {what} IS {literal(_tag(name) + made.comment)}"
        )
    statements.append(";\n".join(hand_over(objects, objects.generated, owner)))
    statements += [trigger.create for trigger in objects.triggers]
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
    return "".join(f"-- {_one_line(note)}\n" for note in notes) + _script(statements, transaction)


def removal_script(name: str, *, transaction: bool = True) -> str:
    return f"-- Removes the compiled rule set {name!a}.\n" + _script([_removal(name)], transaction)


def drift(conn: Connection, name: str, definition: Definition) -> list[str]:
    """A line for each way in which the database is not what the script would make it."""
    with _catalog(conn) as (fetch, search_path):
        owner, unit = _generate(fetch, name, bind(name, definition, Catalog(fetch), search_path))
        objects = unit.objects
        lines = [
            f"{what}{f' on {table}' if table else ''} is {problem}"
            for table, what, problem in differences(fetch, objects, owner)
        ]
        tagged = _TAGGED.format(tag="$1::text")
        if not fetch(tagged, [_tag(name)]):
            return [f'the rule set "{name}" is missing']
        query = f"""SELECT o.type || ' ' || o.identity FROM ({tagged}) AS o
                    WHERE NOT EXISTS (SELECT FROM unnest(string_to_array($2::text, '/')) AS name
                                      WHERE strpos(o.identity, name) > 0) ORDER BY 1"""
        hashes = "/".join(made.name.rpartition("_")[2] for made in objects.generated)
        return lines + [f"{found} is stale" for found in fetch(query, (_tag(name), hashes))]


@contextmanager
def _catalog(conn: Connection) -> Iterator[tuple[Fetch, list[str]]]:
    with conn.transaction(force_rollback=True), RawCursor(conn, row_factory=tuple_row) as cursor:

        def fetch(sql: str, parameters: Sequence[str]) -> list[str]:
            return [row[0] for row in cursor.execute(sql.encode(), parameters)]

        search_path = fetch("SELECT pg_catalog.unnest(pg_catalog.current_schemas(false))", ())
        cursor.execute("SET LOCAL search_path = pg_catalog, pg_temp")
        yield fetch, search_path


def _generate(fetch: Fetch, name: str, binding: Binding) -> tuple[str, Unit]:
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
    # A name that is not a short, plain identifier gets a hash, to stay distinct within 63 bytes.
    plain = re.sub(r"[^a-z0-9_]", "_", name.lower())[:20]
    prefix = f"srml_{name}" if plain == name else budgeted(f"srml_{plain[:11]}", name)
    schemas = tuple(table.schema for table in plan.tables)
    for check in plan.checks:
        if isinstance(check, BoundRule) and check.rule.severity == "warning":
            cause = "cannot be compiled to plain SQL: a warning needs the extension's warn mode"
            raise RuleSetError(cause, rule=check.id, line=check.line)
    unit = generate(plan, Form(schemas[0], prefix, f"{prefix}_", search_path=schemas))
    add_anchors(unit)
    add_violations_function(unit)
    _add_runtime(unit)
    return owner, unit


def _add_runtime(unit: Unit) -> None:
    """Copies those functions of `sql/10_runtime.sql` that the script calls, ahead of its own."""
    text = (shipped("sql") / "10_runtime.sql").read_text(encoding="utf-8")
    form, objects, helpers = unit.form, unit.objects, {}
    for head, name, body, note in re.findall(_HELPER, text, re.DOTALL):
        head, body = (
            re.sub(r"(?<!')srml\._?(\w+)", lambda m: form.helper(m[1]), t) for t in (head, body)
        )
        body = wrapped(body)
        create, note = wrapped(head) + dollar_quoted(body), note.replace("''", "'")
        helpers[name] = Generated("FUNCTION", form.helpers + name, create, note, "public", body)
    used = {"refuse", "suspend", "resume"} if any(c.on for c in unit.plan.checks) else {"refuse"}
    callers = [made.create for made in objects.generated] + [t.call for t in objects.triggers]
    for _ in helpers:
        text = "".join([*callers, *(helpers[name].create for name in used)])
        used |= {name for name in helpers if form.helper(name) in text}
    objects.add_first([made for name, made in helpers.items() if name in used])


def _one_line(text: str) -> str:
    """A line end in a rule would end its comment."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _tag(name: str) -> str:
    return f"{TAG}{identifier(name)}: "


def _removal(name: str) -> str:
    body = f"""
DECLARE
    found record;
BEGIN
    -- Triggers go first and by name, so that nothing else that depends on ours is ever dropped.
    FOR found IN
        SELECT t.tgname, t.tgrelid::regclass FROM pg_trigger t
        WHERE t.tgparentid = 0 AND starts_with(obj_description(t.tgfoid, 'pg_proc'),
            {literal(_tag(name))})
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', found.tgname, found.tgrelid);
    END LOOP;
    -- Each kind goes in one statement, since one type may be made of another.
    FOR found IN SELECT o.type, string_agg(o.identity, ', ') AS identity
        FROM ({_TAGGED.format(tag=literal(_tag(name)))}) AS o
        GROUP BY o.type ORDER BY o.type <> 'function', o.type = 'type'
    LOOP
        EXECUTE format('DROP %s %s', found.type, found.identity);
    END LOOP;
END
"""
    return f"DO {dollar_quoted(body)}"


def _script(statements: list[str], transaction: bool) -> str:
    parts = [_BEGIN, *(f"{statement};" for statement in statements), _END]
    return "\n\n".join(["BEGIN;", *parts, "COMMIT;"] if transaction else parts) + "\n"
