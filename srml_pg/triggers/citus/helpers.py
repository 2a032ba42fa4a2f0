"""The functions that only a cluster needs, and each group's way into those of the runtime."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from srml_pg.plan.distribution import Layout
from srml_pg.plan.quoting import literal, regclass
from srml_pg.triggers.citus.copies import (
    Copies,
    Relation,
    escaped,
    head,
    replaced,
    rewritten,
)
from srml_pg.triggers.objects import SAFE_PATH, Form, Generated
from srml_pg.triggers.unit import Unit


def add_helpers(unit: Unit, layout: Layout, relations: Sequence[Relation]) -> None:
    """`relations` are the user's tables and ours. The first stands for the groups."""
    form, anchor = unit.form, literal(regclass(*relations[0]))
    relation = f"{anchor}::regclass"
    references = {(t.schema, t.name) for t in layout.tables if layout.is_reference(t)}
    wanted = ", ".join(f"({literal(r[0])}, {literal(r[1])}, {r in references})" for r in relations)

    def add(name: str, signature: str, note: str, body: str, *options: str) -> None:
        language = "plpgsql" if body.lstrip().startswith("BEGIN") else "sql"
        name = form.helpers + name
        unit.objects.function(name, signature, options, body, note, "public", language)

    add(
        "unknown_shard",
        "(shard text) RETURNS text",
        "Stops a write for which there are no functions",
        """
BEGIN
  RAISE object_not_in_prerequisite_state USING
    MESSAGE = format('the rules do not know %s: it was renamed, split or redistributed', shard),
    HINT = 'Run "srml-pg compile" and apply its script again.';
END
""",
    )
    add(
        "require_layout",
        "() RETURNS void",
        "Raises if a table has been undistributed, or is no longer co-located with the others",
        f"""
BEGIN
  PERFORM FROM pg_proc WHERE oid = {literal(regclass(form.schema, form.version))}::regproc;
  IF NOT FOUND THEN
    RAISE serialization_failure USING HINT = 'Retry the transaction.',
      MESSAGE = 'could not serialize access: the rules changed after this transaction began';
  END IF;
  -- A trigger that runs as the writer reads no other table, and may not be allowed to name it.
  PERFORM {form.helper("unknown_shard")}(t.schema || '.' || t.name)
  FROM (VALUES {wanted}) AS t(schema, name, is_reference)
  WHERE CASE WHEN has_schema_privilege(t.schema, 'USAGE') THEN NOT EXISTS (
    SELECT FROM pg_dist_partition own, pg_dist_partition anchor
    WHERE own.logicalrelid = to_regclass(format('%I.%I', t.schema, t.name))
      AND anchor.logicalrelid = to_regclass({anchor})
      AND CASE WHEN t.is_reference THEN own.repmodel = 't'
               ELSE own.repmodel = 's' AND own.colocationid = anchor.colocationid END) END;
END
""",
        SAFE_PATH,
    )
    add(
        "node",
        "() RETURNS int8",
        "IMMUTABLE, so that it is asked once per plan",
        "\nBEGIN RETURN (SELECT groupid::int8 << 48 FROM pg_catalog.pg_dist_local_group); END\n",
        "IMMUTABLE",
    )
    add(
        "transaction",
        "() RETURNS xid8",
        "An id that no transaction on another node has, for lock rows that move with their shard",
        f"SELECT (pg_current_xact_id()::text::int8 # {form.helper('node')}())::text::xid8",
        "STABLE",
    )
    add(
        "require_unmoved",
        "(shard int8) RETURNS void",
        "Raises 40001 if the snapshot lacks a move or a split of this shard, or given NULL of any",
        f"""
BEGIN
  -- Nodes commit a move one after another, so one that is in progress here may be over elsewhere.
  -- The sum widens the id of the transaction that replaced the row to 64 bits.
  IF EXISTS (
    SELECT FROM pg_dist_shard s JOIN pg_dist_placement p USING (shardid),
      pg_current_xact_id() AS own
    WHERE s.logicalrelid = {relation} AND (shard IS NULL OR s.shardid = shard)
      AND CASE WHEN p.xmax <> 0 THEN pg_xact_status(
        (own::text::int8 + age(own::xid) - age(p.xmax))::text::xid8) <> 'aborted' END
  ) THEN
    RAISE serialization_failure USING HINT = 'Retry the transaction.',
      MESSAGE = 'could not serialize access: a shard was moved during this transaction';
  END IF;
END
""",
        SAFE_PATH,
    )
    add(
        "local_paths",
        "() RETURNS text[]",
        "The search path of each shard group on this node. VOLATILE, for a new snapshot",
        f"""
BEGIN
  -- A group that no node lists would be skipped.
  PERFORM {form.helper("require_layout")}();
  PERFORM {form.helper("require_unmoved")}(NULL);
  RETURN ARRAY(
    SELECT {form.helper("path")}(parts[cardinality(parts)])
    FROM pg_dist_shard s JOIN pg_dist_placement USING (shardid)
      JOIN pg_dist_local_group USING (groupid),
      parse_ident(shard_name(s.logicalrelid, s.shardid)) AS parts
    WHERE s.logicalrelid = {relation} ORDER BY s.shardid);
END
""",
        SAFE_PATH,
    )


def path_body(copies: Copies) -> str:
    """SQL for the body of the function that gives the search path for a shard's name."""
    unknown = escaped(copies.form.helper("unknown_shard"))
    body = literal(f"SELECT coalesce(%L::jsonb ->> shard, {unknown}(shard))")
    paths = "jsonb_object_agg(shard, format('pg_catalog, %I, pg_temp', g.schema))"
    return (
        f"(SELECT format({body},\n{paths}) FROM ({copies.groups}) AS g, unnest(g.shards) AS shard)"
    )


WRAPPED = ("require_current", "require_fresh", "queueing")
"""The helpers that are given the name of a table or a trigger."""


def add_wrappers(copies: Copies, present: Iterable[str], triggers: dict[str, Relation]) -> None:
    """Gives each group a function that calls the helper with its shards' names instead."""
    form = copies.form
    current, fresh, queueing = (escaped(form.helper(name)) for name in WRAPPED)
    unmoved = escaped(form.helper("require_unmoved"))
    shards = "\n".join(
        f"    WHEN {escaped(literal(regclass(*r)))}::regclass THEN {copies.shard(r, 'L')}::regclass"
        for r in copies.relations
    )
    ids = "\n".join(
        f"    WHEN '{name}' THEN {copies.shard_id(on)}" for name, on in triggers.items()
    )
    wrappers = {
        # Citus would hide the shards' rows in pg_class.
        "require_current": (
            "(rules regproc, relations regclass[]) RETURNS void"
            " SET citus.override_table_visibility = off",
            f"PERFORM {unmoved}({copies.shard_id(copies.relations[0])});\n"
            f"  PERFORM {current}(rules, ARRAY(SELECT CASE relation\n{shards} END"
            " FROM unnest(relations) AS relation));",
        ),
        "require_fresh": (
            "(relation regclass) RETURNS void",
            f"PERFORM {fresh}(CASE relation\n{shards} END);",
        ),
        "queueing": (
            "(stage text, schema text, trigger_name text, pattern text) RETURNS int4",
            f"RETURN {queueing}(stage, schema, trigger_name || '_' || CASE trigger_name\n{ids} END,"
            " pattern);",
        ),
    }
    for name, (signature, body) in wrappers.items():
        if form.helpers + name in present:
            text = f"\nBEGIN\n  {body}\nEND\n"
            copies.add_template(form.helpers + name, f"{signature} LANGUAGE plpgsql", text)


def with_cluster_ids(form: Form, made: Generated) -> Generated:
    """The function, with ids of transactions that differ between nodes."""
    own = f"{form.helper('transaction')}()"
    body = replaced(made.body or "", lambda t: own if t == "pg_current_xact_id()" else t)
    return rewritten(form, made, head(made), body)
