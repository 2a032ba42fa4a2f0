"""Distributes the generated tables, so that each shard group has its own locks and queues."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from srml_pg.engine.kinds import Kind
from srml_pg.plan.distribution import Layout
from srml_pg.plan.quoting import dollar_quoted, literal, regclass
from srml_pg.plan.tables import Column
from srml_pg.triggers import queue, totals
from srml_pg.triggers.keys import collate
from srml_pg.triggers.objects import Generated
from srml_pg.triggers.unit import Unit


def distributed(unit: Unit, layout: Layout, made: Generated) -> Generated:
    """The table is logged and has a primary key, since Citus moves shards by logical replication.

    Rows are written straight to a shard, so the distribution column matters only to a split, which
    sorts them by it. A lock has it in its key. Other tables get one with a constant value.
    """
    form, anchor = unit.form, layout.anchor
    table, relation = form.qualified(made.name), literal(regclass(form.schema, made.name))
    statements = [made.create.replace("CREATE UNLOGGED TABLE", "CREATE TABLE", 1)]
    name = None
    if column := layout.column(anchor):
        type = f"{layout.tables[anchor].type}{collate(column)}"
        if name := _in_key(unit, layout, table):
            statements.append(f"ALTER TABLE {table} ALTER {name} TYPE {type}")
        else:
            name = "tenant"
            statements.append(f"ALTER TABLE {table} ADD {name} {type} DEFAULT {_any_value(column)}")
    # A split sorts a deleted row too, so what identifies one must include that column.
    if made.name in (queue.table_name(unit, each) for each in unit.stages):
        statements.append(f"ALTER TABLE {table} ADD id uuid DEFAULT gen_random_uuid()")
        statements.append(f"ALTER TABLE {table} ADD PRIMARY KEY ({'tenant, id' if name else 'id'})")
    elif name == "tenant":
        statements.append(f"ALTER TABLE {table} REPLICA IDENTITY FULL")
    beside = literal(regclass(anchor.schema, anchor.name))
    statements.append(
        "-- In a distributed schema, Citus has distributed it already.\n"
        f"PERFORM create_distributed_table({relation}, {literal(name)},"
        f" colocate_with => {beside})\n"
        f"WHERE {relation}::regclass NOT IN (SELECT logicalrelid FROM pg_dist_partition)"
    )
    return replace(made, create=one_by_one(statements))


def one_by_one(statements: Sequence[str]) -> str:
    """Citus sends a shard the client's whole message, which may be the whole script. Inside a
    block, it sends just the statement."""
    listed = "".join(f"{statement};\n" for statement in statements)
    return "DO " + dollar_quoted(f"BEGIN\n{listed}END")


def _in_key(unit: Unit, layout: Layout, table: str) -> str | None:
    for lock in unit.locks.in_order:
        column = layout.column(lock.table)
        if column and totals.lock_table(unit, lock) == table:
            return unit.key_type(lock.table, lock.key).names[lock.key.index(column)]
    return None


def _any_value(column: Column) -> str:
    if column.type.labels:
        return literal(column.type.labels[0])
    if column.type.kind in (Kind.DATE, Kind.TIMESTAMP, Kind.TIMESTAMPTZ):
        return "'epoch'"
    return literal("0" * (32 if column.type.kind == Kind.UUID else 1))
