"""What `schema_guard` needs for partitioned tables, whose rows can come and go with no trigger.

A ledger lists the partitions whose rows have all come through the triggers. A later partition
enters it with its first row. PostgreSQL copies our row trigger to a partition each time that it is
attached, so the ledger knows an attachment by the OID of that copy. A restore changes OIDs, and so
an entry counts only beside its `script`: the cluster, and the OID of the trigger's function.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from srml_pg.plan.quoting import identifier, literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers.objects import SAFE_PATH, Generated, Objects, digest
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit

ALL = "every partition that may hold rows"

FACTS = f"""SELECT unnest(ARRAY[CASE WHEN bool_or(relpersistence = 'u' AND isleaf) IS NOT TRUE
  THEN 'only logged partitions' END, CASE WHEN bool_or(relkind = 'f') IS NOT TRUE THEN 'no foreign partition' END,
  CASE WHEN array_agg(relid::oid) @> ARRAY(SELECT refobjid
    FROM pg_rewrite w JOIN pg_depend ON (classid, objid, refclassid) = (w.tableoid, w.oid, 'pg_class'::regclass)
    WHERE ev_class = anchor AND refobjid <> anchor) THEN '{ALL}' END]), '0'
FROM pg_partition_tree(t) LEFT JOIN pg_class ON oid = relid
UNION ALL SELECT NULL, i.xmax FROM pg_inherits i JOIN pg_partition_tree(t) ON inhrelid = relid"""  # noqa: E501

# A trigger that runs as the writer cannot read the ledger, and leaves this to those that follow it.
# One query reads the rows and the ledger, because a first writer adds to both in one commit.
# A plan that was made from an answer which is now known to be wrong must not be used again.
_CHECKS = """
  IF has_table_privilege({ledger_name}, 'SELECT') THEN
    IF '{all}' = ANY (needs) AND EXISTS (
      SELECT part FROM {ledger} WHERE relation = t EXCEPT SELECT relid FROM pg_partition_tree(t))
    THEN lost := coalesce(lost, '{all}'); END IF;
    FOR leaf IN SELECT relid FROM pg_partition_tree(t) WHERE isleaf AND (t, relid) NOT IN (SELECT relation, part FROM {ledger})
      AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgrelid = relid AND tgenabled = 'D' AND tgfoid = {adopt})
    LOOP
      stale := stale OR NOT EXISTS (SELECT FROM pg_inherits WHERE inhrelid = leaf);
      CONTINUE WHEN lost IS NOT NULL OR pg_relation_size(leaf) = 0;
      EXECUTE format('SELECT $2 WHERE ($3, $1) NOT IN (SELECT relation, part FROM %s) AND EXISTS (SELECT FROM %s WHERE tableoid = $1)',
        {ledger_name}::regclass, CASE WHEN has_table_privilege(leaf, 'SELECT') THEN leaf ELSE t END)
      INTO lost USING leaf, format('no partition that came with rows, as %s did', leaf), t;
    END LOOP;
    lost := coalesce(lost, (SELECT format('no partition that was detached and attached again, as %s was', part)
      FROM {ledger} JOIN pg_trigger g ON (tgrelid, tgfoid) = (part, {adopt})
      WHERE relation = t AND pg_partition_root(part) = t AND script = {script} AND g.oid <> attachment LIMIT 1));
    IF has_table_privilege({ledger_name}, 'INSERT') AND current_setting('transaction_read_only') = 'off' THEN
      {entry} AND pg_partition_root(tgrelid) = t AND tgrelid IN (
        SELECT part FROM {ledger} WHERE relation = t EXCEPT SELECT part FROM {ledger} WHERE script = {script});
    END IF;
  END IF;
  IF stale OR lost IS NOT NULL THEN DISCARD PLANS; END IF;"""  # noqa: E501


def add_ledger(unit: Unit) -> str:
    """Adds the ledger and its trigger. Gives the statements that hold the table `t` to it."""
    objects, ledger = unit.objects, unit.form.helper("partitions")
    # It has no unique key, so that two first writers do not wait for each other.
    create = (
        f"CREATE TABLE {ledger} (relation regclass, part regclass, script text, attachment oid);\n"
        f"CREATE INDEX ON {ledger} (part)"
    )
    name = unit.form.helpers + "partitions"
    objects.add(Generated("TABLE", name, create, "The partitions that are known"))
    body = Body()
    known = "(known.part, known.relation) = (TG_RELID, to_regclass(TG_ARGV[0]))"
    with body.when(f"NOT EXISTS (SELECT FROM {ledger} AS known WHERE {known})"):
        unchanged = literal(unit.form.helper("unchanged"))
        body.add(f"EXECUTE format('SELECT %s(%L)', {unchanged}, TG_ARGV[0]);")
        body.add(f"{_entry(unit, 'TG_ARGV[0]::regclass')} AND tgrelid = TG_RELID;")
    body.add("RETURN NEW;")
    note, options = "Notes a new partition before its first row", ["SECURITY DEFINER", SAFE_PATH]
    adopt = objects.function(
        unit.form.helpers + "adopt", "() RETURNS trigger", options, body.text(), note
    )
    for table in _partitioned(unit.plan.tables):
        call = f"{adopt}({label(table)})"
        on_later_partitions(objects, table, "adopt", "BEFORE INSERT", call, first=True)
    return _CHECKS.format(
        all=ALL,
        ledger=ledger,
        ledger_name=literal(regclass(unit.form.schema, name)),
        adopt=_adopt(unit),
        script=_script(unit),
        entry=_entry(unit, "t"),
    )


def after_creation(unit: Unit) -> Iterator[str]:
    """Stored rows are not judged when a script is applied, so it takes each partition as it is."""
    for table in _partitioned(unit.plan.tables):
        leaves = f"SELECT relid FROM pg_partition_tree({label(table)}) WHERE isleaf"
        yield f"{_entry(unit, label(table))}\n  AND tgrelid IN ({leaves})"


def on_later_partitions(
    objects: Objects, table: Table, role: str, timing: str, call: str, *, first: bool = False
) -> None:
    """A row trigger, which PostgreSQL copies to each new partition, and which is switched off on
    those that the script knows."""
    on = (table.schema, table.name)
    trigger = objects.trigger(on, role, timing, objects.for_each_row(table), call, first)
    for schema, leaf, kind in table.partitions:
        if kind == "r":
            copy = replace(trigger, schema=schema, table=leaf, enabled=False)
            disable = f"ALTER TABLE {copy.on} DISABLE TRIGGER {identifier(copy.name)}"
            objects.triggers.append(replace(copy, create=disable))


def second_look(unit: Unit, tables: Sequence[Table]) -> list[str]:
    """An expression that looks at the partitions as a plan is run, where planning is not enough.

    That is so on a plan's first run, because ATTACH does not wait for writers and may have been
    committed while the plan was being made. And it is always so if a later partition has partitions
    of its own, because a change to those has nothing planned again.
    """
    if not (parted := _partitioned(tables)):
        return []
    objects, labels = unit.objects, f"ARRAY[{', '.join(map(label, parted))}]::text[]"
    seen = f"'srml.parts_{digest(unit.form.helper(''), labels, length=6)}'"
    tree = f"unnest({labels}) AS l, pg_partition_tree(to_regclass(l)) AS p"

    def planned(body: Body) -> None:
        known = f"ARRAY[{', '.join([*map(label, parted), *inner_partitions(parted)])}]"
        body.add(
            f"PERFORM set_config({seen}, '', false);\n"
            f"RETURN EXISTS (SELECT p.relid FROM {tree} WHERE NOT p.isleaf\n"
            f"  EXCEPT SELECT to_regclass(l) FROM unnest({known}) AS l);"
        )

    def run(body: Body) -> None:
        attached = f"{tree} LEFT JOIN pg_inherits AS i ON i.inhrelid = p.relid"
        body.declare(
            "shape", f"text := md5(ARRAY(SELECT (p.relid, i.xmin::text) FROM {attached})::text)"
        )
        with body.when(f"shape IS DISTINCT FROM current_setting({seen}, true)"):
            body.add(
                f"PERFORM {unit.form.helper('unchanged')}(l) FROM unnest({labels}) AS l;\n"
                f"PERFORM set_config({seen}, shape, false);"
            )
        body.add("RETURN true;")

    always, look = (
        objects.step(
            parted[0],
            role,
            "() RETURNS bool",
            note,
            write,
            options=[kind, SAFE_PATH],
            access="public",
        )
        for role, note, write, kind in (
            ("has_later_levels", "Asked once for each plan", planned, "IMMUTABLE"),
            ("same_partitions", "Looks again if the partitions have changed", run, "STABLE"),
        )
    )
    is_first = f"pg_catalog.current_setting({seen}, true) OPERATOR(pg_catalog.=) ''"
    return [f"CASE WHEN {always}() OR {is_first} THEN {look}() END"]


def inner_partitions(tables: Sequence[Table]) -> list[str]:
    """To attach a partition is to alter only the table just above it."""
    partitions = (partition for table in tables for partition in table.partitions)
    return [literal(regclass(schema, name)) for schema, name, kind in partitions if kind == "p"]


def label(table: Table) -> str:
    return literal(regclass(table.schema, table.name))


def _partitioned(tables: Sequence[Table]) -> list[Table]:
    return [table for table in tables if table.kind == "p"]


def _adopt(unit: Unit) -> str:
    return literal(regclass(unit.form.schema, unit.form.helpers + "adopt")) + "::regproc"


def _script(unit: Unit) -> str:
    return f"(SELECT concat(system_identifier, ' ', {_adopt(unit)}::oid) FROM pg_control_system())"


def _entry(unit: Unit, relation: str) -> str:
    """The start of an INSERT for partitions of `relation`, which the caller picks by `tgrelid`."""
    return (
        f"INSERT INTO {unit.form.helper('partitions')} SELECT {relation}, tgrelid,\n"
        f"      {_script(unit)}, oid\n"
        f"      FROM pg_trigger WHERE tgfoid = {_adopt(unit)}"
    )
