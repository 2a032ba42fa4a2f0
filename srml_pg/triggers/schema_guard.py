"""Stops writes under a compiled script once the schema is not what the script was made for.

A table's owner cannot create event triggers, so each trigger function begins by asking. That costs
next to nothing: the function that looks is declared IMMUTABLE, so the planner calls it once and
keeps its result. The result is the table, as a regclass constant, and PostgreSQL plans again
whenever a table that such a constant names is altered.
"""

from __future__ import annotations

from collections.abc import Iterator

from srml_pg.plan.catalog import Fetch
from srml_pg.plan.checks import Check
from srml_pg.plan.plan import Plan, by_linked_tables, by_name
from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Column, Table
from srml_pg.triggers import partition_guard
from srml_pg.triggers.objects import SAFE_PATH
from srml_pg.triggers.partition_guard import inner_partitions, label
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit, once

_MOST_ARGUMENTS = 99

_PLANNED_ONCE = "SET plan_cache_mode = force_generic_plan"
"""Otherwise the first five calls in a connection would each plan the query anew."""

_PRINTING = {
    "DateStyle": "ISO",
    "IntervalStyle": "postgres",
    "TimeZone": "UTC",
    "extra_float_digits": "1",
    "bytea_output": "hex",
    "quote_all_identifiers": "off",
    "standard_conforming_strings": "on",
}
"""The settings on which the text of a generated column's expression depends."""

_EXPRESSION = "(SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE (adrelid, adnum) = ({}))"

# Each fact comes with the transaction, if any, that has replaced its catalog row.
_TABLE = """SELECT unnest(ARRAY['this name', 'persistence ' || relpersistence::text,
  (SELECT 'its owner' FROM pg_class v WHERE (v.oid, v.relowner) = (anchor, c.relowner)),
  CASE WHEN NOT EXISTS (SELECT FROM pg_inherits WHERE t IN (inhrelid, CASE relkind WHEN 'r' THEN inhparent END))
  THEN 'no inheritance' END]), xmax FROM pg_class c WHERE oid = t"""  # noqa: E501

# The anchor view tells a column from a later one that has taken its name. Where two have
# changed names with each other, the view selects one AS the other.
_COLUMNS = """SELECT 'column ' || attname || unnest(ARRAY['', CASE WHEN attnotnull AND NOT EXISTS (SELECT FROM pg_constraint
  WHERE (conrelid, conkey[1], contype, convalidated) = (a.attrelid, a.attnum, 'n', false))
  THEN ' NOT NULL' END{}]), a.xmax
FROM pg_rewrite w JOIN pg_depend ON (classid, objid) = (w.tableoid, w.oid)
JOIN pg_attribute a ON (attrelid, attnum) = (refobjid, refobjsubid) WHERE ev_class = anchor AND attrelid = t
  AND strpos(translate(pg_get_viewdef(anchor), chr(10), ','), format(' AS %I,', attname)) = 0"""  # noqa: E501

_GENERATED = f""",
  CASE attgenerated WHEN 's' THEN ' AS ' || {_EXPRESSION.format("t, attnum")} END"""

_LABELS = """SELECT format('%L in %s', enumlabel, replace(enumtypid::regtype::text, '"', '')), xmax
FROM pg_enum"""

_KEYS = """SELECT 'key ' || (SELECT string_agg(attname, ', ' ORDER BY attname) FROM pg_attribute
  WHERE attrelid = t AND attnum = ANY (indkey[:indnkeyatts - 1])), xmax FROM pg_index
WHERE indrelid = t AND indisunique AND indimmediate AND indisvalid AND coalesce(indpred, indexprs) IS NULL"""  # noqa: E501

_FOREIGN_KEYS = """SELECT unnest(ARRAY['', CASE WHEN convalidated AND NOT condeferrable THEN 'valid, immediate ' END])
  || 'foreign key ' || (SELECT string_agg(c.attname || ' to ' || p.attname, ', ' ORDER BY p.attname)
  FROM unnest(conkey, confkey) u(own, other), pg_attribute c, pg_attribute p
  WHERE (c.attrelid, c.attnum, p.attrelid, p.attnum) = (t, own, confrelid, other))
  || ' of ' || replace(confrelid::regclass::text, '"', ''), xmax
FROM pg_constraint k WHERE conrelid = t AND NOT to_jsonb(k) @> '{"conenforced": false}'"""  # noqa: E501

# At REPEATABLE READ the facts are those of the snapshot. Had they changed since, the plan would
# carry an old answer into later transactions.
_REQUIRE = """
DECLARE
  t regclass := to_regclass(label); anchor regclass := to_regclass(view); lost text; stale bool;{declared}
BEGIN
  IF has_table_privilege(t, 'SELECT') THEN EXECUTE format('LOCK ONLY %s IN ACCESS SHARE MODE', t); END IF;
  WITH facts(fact, replacer) AS ({facts})
  SELECT (SELECT need FROM unnest(needs) need WHERE need NOT IN (SELECT concat(fact) FROM facts) LIMIT 1),
    anchor NOT IN (SELECT oid FROM pg_class WHERE oid = anchor) OR EXISTS (SELECT FROM facts, pg_snapshot_xmax(pg_current_snapshot()) x
      WHERE CASE WHEN age(replacer) < 1e9
      THEN pg_xact_status((x::text::int8 + age(x::xid) - age(replacer))::text::xid8) = 'committed' END)
  INTO lost, stale;{partitions}
  IF stale AND current_setting('transaction_isolation') !~ 'committed' THEN
    RAISE serialization_failure USING MESSAGE = format('could not serialize access: %s or its rules changed', t);
  ELSIF lost IS NOT NULL THEN
    RAISE object_not_in_prerequisite_state USING HINT = 'Undo the change, or apply a new script from srml-pg compile.',
      MESSAGE = format('%s cannot be enforced: the script needs %s to have %s', rules, replace(label, '"', ''), lost);
  END IF;
  RETURN t;
END
"""  # noqa: E501


def check(unit: Unit, body: Body, table: Table, *, own_row: bool = False) -> None:
    """Has a trigger function of `table` first make sure of all the tables that are linked to it.

    One that reads only its `own_row` asks about no other table.
    """
    if unit.form.evaluator:  # The extension follows schema changes as they are made.
        return
    if own_row:
        tables: tuple[Table, ...] = (table,)
        call = again = f"{unit.form.qualified(function_name(unit))}({label(table)})"
        body.declare("unchanged", f"pg_catalog.regclass := {call}")
    else:
        tables = _linked_tables(unit)[table]
        guard = _guard(unit, tables)
        fired = "pg_catalog.pg_partition_root(TG_RELID)" if table.kind == "p" else "TG_RELID"
        again = f"{guard}(NULL)"
        body.declare(
            "unchanged", f"pg_catalog.int4 := {guard}({'TG_OP' if unit.form.on_shards else fired})"
        )
        if _called(unit):  # Replacing a function alters no table, so this is asked every time.
            body.declare("same_functions", f"pg_catalog.bool := {unit.form.helper('same')}()")
    for type, labels in {c.base: c.type.labels for t in tables for c in _enums(unit, t)}.items():
        # Renaming a label has nothing planned again. But these constants then print differently.
        listed = f"ARRAY[{', '.join(map(literal, labels or ()))}]"
        texts = "::pg_catalog.text[]"
        with body.when(f"{listed}::{type}[]{texts} OPERATOR(pg_catalog.<>) {listed}{texts}"):
            body.add(f"EXECUTE {literal(f'SELECT {again}')};")


@once
def _linked_tables(unit: Unit) -> dict[Table, tuple[Table, ...]]:
    groups = (Plan(checks).tables for checks in by_linked_tables(unit.plan.checks))
    return {table: tables for tables in groups for table in tables}


def function_name(unit: Unit) -> str:
    """The function that takes a table's name, and raises 55000 if that table has changed."""
    return unit.form.helpers + "unchanged"


def anchor_name(unit: Unit, table: Table) -> str:
    readers = "_".join(check.id for check in unit.plan.readers(table))
    # With the digests in its name, a function that has been replaced shows as drift.
    calls = (call for check in unit.plan.checks_on(table) for call in check.calls)
    digests = (call.digest for call in calls if call.digest)
    return unit.objects.name(table, f"is_read_by_{readers}", *digests)


def needs_its_partitions(plan: Plan, table: Table) -> bool:
    """Whether rules would have something to say if rows left without firing a trigger."""
    readers = plan.readers(table)
    return any("delete" in check.on for check in plan.checks_on(table)) or any(
        walk and not check.on and check.table_at(walk) == table
        for check in readers
        for walk in check.reads
    )


def add_functions(unit: Unit, fetch: Fetch) -> None:
    """What `check` has called. `fetch` is left with other settings for printing values."""
    plan, objects, form = unit.plan, unit.objects, unit.form
    generated = any(c.generated for columns in plan.columns.values() for c in columns)
    settings = _PRINTING if generated or _called(unit) else {}
    for name, value in settings.items():
        fetch("SELECT set_config($1::text, $2::text, true)", (name, value))
    if _called(unit):
        _add_function_guard(unit, fetch)
    needs = {table: list(dict.fromkeys(_needs(unit, table, fetch))) for table in plan.tables}
    listed = [need for own in needs.values() for need in own]
    facts = [_TABLE, _COLUMNS.format(_GENERATED * generated)]
    facts += [_LABELS] * any(_enums(unit, table) for table in plan.tables)
    facts += [_KEYS] * any(need.startswith("key") for need in listed)
    facts += [_FOREIGN_KEYS] * any("foreign key" in need for need in listed)
    declared = partitions = ""
    if any(table.kind == "p" for table in plan.tables):
        facts.append(partition_guard.FACTS)
        declared, partitions = " leaf regclass;", partition_guard.add_ledger(unit)
    union = "\nUNION ALL ".join(facts).replace("\n", "\n    ")
    # VOLATILE, so that at READ COMMITTED it sees a change for which the statement has waited.
    require = objects.function(
        form.helpers + "require_schema",
        "(label text, view text, rules text, needs text[]) RETURNS regclass",
        [_PLANNED_ONCE, *(f"SET {name} = '{value}'" for name, value in settings.items())],
        _REQUIRE.format(facts=union, declared=declared, partitions=partitions),
        "Raises if a table lacks something that the script relies on",
        access="public",
    )
    lines = ["", "BEGIN RETURN CASE label"]
    for table, own in needs.items():
        rules = ", ".join(f'"{check.id}"' for check in plan.readers(table))
        names = f"rule {rules} of {plan.checks[0].ruleset}"
        anchor = regclass(form.schema, anchor_name(unit, table))
        arguments = f"{literal(anchor)}, {literal(names)}, ARRAY[{', '.join(map(literal, own))}]"
        lines.append(f"  WHEN {label(table)} THEN {require}(label, {arguments})")
    lines += [f"  WHEN {name} THEN to_regclass(label)" for name in inner_partitions(plan.tables)]
    names = literal(f"the rules of {plan.checks[0].ruleset}")
    lines.append(f"  ELSE {require}(label, NULL, {names}, ARRAY['the name that it had']) END; END")
    objects.function(
        function_name(unit),
        "(label text) RETURNS regclass",
        ["IMMUTABLE", SAFE_PATH],
        "\n".join([*lines, ""]),
        "The table, if it is as the script needs it. Called once for each plan",
        access="public",
    )


def _called(unit: Unit) -> dict[str, Check]:
    """Each of the user's functions, and a rule that calls it: an invariant, if any does."""
    checks = sorted(unit.plan.checks, key=lambda check: not check.on)
    calls = ((call, check) for check in checks for call in check.calls)
    return {call.identity: check for call, check in calls if call.digest and not call.trusted}


def _add_function_guard(unit: Unit, fetch: Fetch) -> None:
    """Stored rows were judged by an invariant's functions, so those must stay as they are. Those
    of a rule with `on` need only keep their names."""
    body, digest = Body(), "md5(pg_get_functiondef(to_regprocedure({})))"
    for function, check in _called(unit).items():
        changed = f"to_regprocedure({literal(function)}) IS NULL"
        if not check.on:
            (expected,) = fetch(f"SELECT {digest.format('$1::text')}", (function,))
            changed = f"{digest.format(literal(function))} IS DISTINCT FROM '{expected}'"
        rule = f'rule "{check.id}" of {check.ruleset}'
        message = f"{rule} cannot be enforced: {function} has been changed"
        with body.when(changed):
            body.add(
                f"RAISE object_not_in_prerequisite_state USING MESSAGE = {literal(message)},"
                " HINT = 'Undo the change, or apply a new script from srml-pg compile.';"
            )
    body.add("RETURN true;")
    options = [SAFE_PATH, *(f"SET {name} = '{value}'" for name, value in _PRINTING.items())]
    note = "Raises if a function that a rule calls has been replaced"
    unit.objects.function(unit.form.helpers + "same", "() RETURNS bool", options, body.text(), note)


def _guard(unit: Unit, tables: tuple[Table, ...]) -> str:
    """The planner inlines it. Its argument keeps the constants from being folded away.

    That argument is the table that fired. It is none of `tables` if our schema has been renamed
    and another has taken its name, so that all names in the trigger's text mean that one's objects.
    """
    unchanged = unit.form.qualified(function_name(unit))
    constants = [f"{unchanged}({label(table)})" for table in tables]
    parameter = calls = "event"
    # Only the trigger of a table that stands alone may run on the writer's search path.
    catalog, equals = ("", "=") if tables[1:] else ("pg_catalog.", "OPERATOR(pg_catalog.=)")
    if not unit.form.on_shards:
        # Not joined by OR, where the planner may stop before it has asked about every table.
        known = ", ".join(f"fired {equals} {each}" for each in constants)
        stranger = f"{unchanged}(fired::{catalog}text)"
        calls = f"CASE WHEN NOT (true {equals} ANY (ARRAY[{known}]))\n  THEN {stranger} END"
        parameter, constants = "fired", []
    constants += [f"{unchanged}({name})" for name in inner_partitions(tables)]
    constants += partition_guard.second_look(unit, tables)
    for start in range(0, len(constants) or 1, _MOST_ARGUMENTS):
        calls = f"{catalog}num_nulls({', '.join([calls, *constants[start:][:_MOST_ARGUMENTS]])})"
    name, note = unit.objects.name(tables[0], "guard"), "Stops a write after a schema change"
    signature = f"({parameter} {'text' if unit.form.on_shards else 'regclass'}) RETURNS int4"
    body = f"\nSELECT {calls}\n"
    return unit.objects.function(name, signature, ["STABLE"], body, note, "public", "sql")


def _needs(unit: Unit, table: Table, fetch: Fetch) -> Iterator[str]:
    """What the generated code assumes of a table, in the words of the queries above."""
    plan = unit.plan
    yield from ("this name", "no inheritance")
    linked = plan.is_linked(table)
    if table.kind == "p":
        yield "no foreign partition"
        if linked and "u" not in table.persistence:
            yield "only logged partitions"
    elif linked:
        yield f"persistence {table.persistence[0]}"
    for column in plan.columns[table]:
        yield f"column {column.name}" + " NOT NULL" * column.not_null
        if column.generated:
            number = "SELECT attrelid, attnum FROM pg_attribute WHERE attrelid = $1::text::regclass"
            query = "SELECT " + _EXPRESSION.format(f"{number} AND attname = $2::text")
            (expression,) = fetch(query, (regclass(table.schema, table.name), column.name))
            yield f"column {column.name} AS {expression}"
    yield "its owner"
    for column in _enums(unit, table):
        for value in column.type.labels or ():
            (quoted,) = fetch("SELECT quote_literal($1::text)", (value,))
            yield f"{quoted} in {_unquoted(column.base)}"
    if table.kind == "p" and needs_its_partitions(plan, table):
        yield partition_guard.ALL
    links = [link for lock in unit.locks.in_order for link in lock.links]
    unique = [link.parent_key for link in links if link.parent == table]
    if linked or any(check.deferred for check in plan.checks_on(table)):
        unique.append(table.identity)
    for columns in unique:
        names = {column.name for column in columns}
        if keys := [key for key in table.unique_keys if names.issuperset(key)]:
            shortest = min(keys, key=len)
            yield f"key {', '.join(sorted(shortest))}"
    for link in (link for link in links if link.child == table and link.constraint):
        pairs = zip(link.child_key, link.parent_key, strict=True)
        listed = ", ".join(f"{own.name} to {other.name}" for own, other in pairs)
        kind = "valid, immediate " * link.firm
        yield f"{kind}foreign key {listed} of {_unquoted(link.parent.label)}"


def _enums(unit: Unit, table: Table) -> tuple[Column, ...]:
    return by_name(column for column in unit.plan.columns[table] if column.type.labels)


def _unquoted(name: str) -> str:
    return name.replace('"', "")
