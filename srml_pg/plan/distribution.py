"""How Citus has distributed a plan's tables, and which rules can be kept on them.

Co-located tables are cut into shards at the same values, and the shards for one range of values
stay together on one node: a shard group. Each node also has a copy of every reference table. A
rule can be kept if all that it reads is in its own row's group, or in those copies.
"""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Literal

from srml_pg.errors import RuleSetError
from srml_pg.plan.catalog import Fetch
from srml_pg.plan.checks import Check, Hop
from srml_pg.plan.plan import Plan
from srml_pg.plan.tables import Column, Table

_HAS_CITUS = "SELECT (to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL)::text"

_DISTRIBUTION = """
SELECT json_build_array(
    CASE WHEN p.repmodel = 't' THEN 'reference'
         WHEN p.partmethod = 'n' AND p.colocationid = 0 THEN 'local'
         WHEN p.repmodel <> 's' OR p.partmethod NOT IN ('h', 'n') THEN 'legacy'
         ELSE 'distributed' END,
    p.colocationid, a.attname, format_type(a.atttypid, -1))::text
FROM pg_dist_partition p JOIN pg_class c ON c.oid = p.logicalrelid
JOIN pg_namespace n ON n.oid = c.relnamespace
LEFT JOIN pg_attribute a ON a.attrelid = c.oid AND a.attname = CASE WHEN p.partkey IS NOT NULL
    THEN column_to_column_name(p.logicalrelid, p.partkey) END
WHERE n.nspname = $1::text AND c.relname = $2::text"""

_UNSYNCED = """
SELECT format('%L, %s', nodename, nodeport) FROM pg_dist_node
WHERE isactive AND noderole = 'primary' AND groupid <> 0 AND NOT hasmetadata"""

_OWN_FILE = "Rules on tables that are distributed differently belong in separate rule files."


@dataclass(frozen=True)
class Distribution:
    kind: Literal["distributed", "reference", "local", "legacy"]
    """A local table is on the coordinator alone. A legacy one is distributed by range or by
    append, or has several copies of each shard."""
    colocation: int = 0
    column: str | None = None
    """None where the table has a single shard, as in a distributed schema."""
    type: str | None = None


@dataclass(frozen=True)
class Layout:
    """The tables of a plan that runs on shards: co-located ones, and reference tables."""

    tables: dict[Table, Distribution]

    @property
    def anchor(self) -> Table:
        """The distributed table whose shards stand for the groups."""
        return next(table for table in self.tables if not self.is_reference(table))

    def is_reference(self, table: Table) -> bool:
        return self.tables[table].kind == "reference"

    def column(self, table: Table) -> Column | None:
        name = self.tables[table].column
        return None if name is None else table.column(name)


def has_citus(fetch: Fetch) -> bool:
    return list(fetch(_HAS_CITUS, ())) == ["true"]


def in_cluster(plan: Plan, fetch: Fetch) -> dict[Table, Distribution]:
    """Those of the plan's tables whose rows Citus keeps in shards."""
    if not has_citus(fetch):
        return {}
    return {
        table: Distribution(*json.loads(found))
        for table in plan.tables
        for found in fetch(_DISTRIBUTION, (table.schema, table.name))
    }


def require_ordinary_tables(plan: Plan, fetch: Fetch) -> None:
    """For the extension, which keeps its rules and its Python on one node."""
    for table in in_cluster(plan, fetch):
        raise RuleSetError(
            f"Citus keeps the rows of {table.label} in shards, which the extension does not serve",
            hint='"srml-pg compile FILE" prints a script that keeps rules on distributed tables.',
        )


def layout_of(plan: Plan, fetch: Fetch) -> Layout | None:
    """None if Citus has no part in the plan. RuleSetError names a rule that would cross shards."""
    found = in_cluster(plan, fetch)
    if not found:
        return None
    layout = Layout({table: found.get(table, Distribution("local")) for table in plan.tables})
    for check in plan.checks:
        for hop in (walk[-1] for walk in (*check.reads, *check.message_reads) if walk):
            _require_same_node(layout, check, hop)
        _require_own_node(layout, check)
    _require_one_group(layout)
    for node in fetch(_UNSYNCED, ()):
        raise RuleSetError(
            "a worker gets no metadata from the coordinator, so it cannot tell which shards it has",
            hint=f"SELECT start_metadata_sync_to_node({node});",
        )
    return layout


def _require_same_node(layout: Layout, check: Check, hop: Hop) -> None:
    link = hop.link
    near, far = hop.back.table, hop.table
    ends = (
        f"{table.label} ({', '.join(column.name for column in columns)})"
        for table, columns in ((near, hop.near), (far, hop.far))
    )
    named = "the link from {} to {}".format(*ends)
    named += f", by the foreign key {link.constraint}," * bool(link.constraint)
    here, there = layout.tables[near], layout.tables[far]
    pairs = [(a.name, b.name) for a, b in zip(hop.near, hop.far, strict=True)]
    if there.kind == "reference":
        # For such a key Citus sends a transaction's work on both tables through one connection,
        # and holds back writes to the reference table while a shard is being moved.
        if not (hop.up and link.firm):
            hint = (
                f"A rule can read the row of {far.label} that a foreign key refers to, if that key"
                " is validated and not deferrable."
            )
            raise _refusal(check, f"{named} enters a reference table unguarded", hint)
    elif here.kind == "reference":
        hint = f"Distribute {near.label} by the same column as {far.label}."
        raise _refusal(check, f"{named} would read every shard", hint)
    elif here.colocation != there.colocation:
        hint = (
            "Distribute both by the same column, with colocate_with, or keep both in one"
            " distributed schema. A table that is only looked up can be a reference table."
        )
        raise _refusal(check, f"{named} joins tables that are not co-located", hint)
    elif here.column and (here.column, there.column) not in pairs:
        hint = (
            f"Add {here.column} to the foreign key, or write"
            f" //{far.name}[{there.column} = current()/{here.column} and ...]."
        )
        raise _refusal(check, f"{named} leaves out the distribution column", hint)


def _require_own_node(layout: Layout, check: Check) -> None:
    table = check.table
    if layout.is_reference(table) and (check.deferred or not (check.local and check.immutable)):
        raise _refusal(
            check,
            f"each node judges its own copy of the reference table {table.label}",
            "A rule on it must read its own row alone, no clock or setting, and not be deferred.",
        )
    if check.corrects and check.target and check.target == layout.column(table):
        raise _refusal(
            check,
            f"it corrects {check.target.name}, by which Citus has already chosen the row's shard",
            'Use mode="validate", and have the writer give the value.',
        )
    for call in check.calls:
        if call.catalog == "pg_class":
            raise _refusal(
                check,
                f"it would use {call.identity} on a worker, which has at most a part of it",
                "Take a sequence's number in the column's DEFAULT, which Citus computes itself.",
            )


def _require_one_group(layout: Layout) -> None:
    sharded = {t: d for t, d in layout.tables.items() if d.kind != "reference"}
    if not sharded:
        raise RuleSetError(
            "the file has rules for reference tables alone",
            hint="Put them in the file of a distributed table.",
        )
    for table, distribution in sharded.items():
        if distribution.kind == "local":
            raise RuleSetError(
                f"{table.label} is not distributed, yet it or another table of the file is in"
                " Citus's metadata",
                hint=f"Distribute it, or take it out with undistribute_table. {_OWN_FILE}",
            )
        if distribution.kind == "legacy":
            raise RuleSetError(
                f"{table.label} is not distributed by hash with one copy of each shard",
                hint="Distribute it with citus.shard_replication_factor = 1.",
            )
    for table, distribution in layout.tables.items():
        if table.kind == "p":
            raise RuleSetError(
                f"{table.label} is both partitioned and in shards: not supported",
                hint="Leave it out of the rule file, or distribute a table without partitions.",
            )
        if table in sharded and distribution.colocation != sharded[layout.anchor].colocation:
            raise RuleSetError(
                f"{table.label} is not co-located with {layout.anchor.label}", hint=_OWN_FILE
            )


def _refusal(check: Check, cause: str, hint: str) -> RuleSetError:
    return RuleSetError(
        f"it cannot be kept on Citus: {cause}", rule=check.id, line=check.line, hint=hint
    )
