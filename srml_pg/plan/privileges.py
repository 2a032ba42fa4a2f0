"""Divides checks into plans, one for each role that they run as."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator

from srml_pg.errors import RuleSetError
from srml_pg.plan.catalog import Fetch
from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.locks import Locks
from srml_pg.plan.plan import Plan
from srml_pg.plan.quoting import identifier
from srml_pg.plan.tables import Table

_ACCESS = """
SELECT json_build_array(
    has_schema_privilege(r.oid, c.relnamespace, 'USAGE'), has_table_privilege(r.oid, c.oid,
        $4::text),
    c.relrowsecurity AND NOT (r.rolsuper OR r.rolbypassrls)
        AND (c.relforcerowsecurity OR NOT pg_has_role(r.oid, c.relowner, 'USAGE')))::text
FROM pg_roles r, pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE r.rolname = $1::text AND n.nspname = $2::text AND c.relname = $3::text"""


def by_owner(checks: Iterable[Check]) -> dict[str, tuple[Check, ...]]:
    """A rule runs as the owner of its own table, so that nothing it sets off has more rights."""
    listed = list(checks)
    listed.sort(key=lambda check: isinstance(check, BoundRule))
    owners = sorted({check.table.owner for check in listed})
    return {owner: tuple(c for c in listed if c.table.owner == owner) for owner in owners}


def require_access(plan: Plan, owner: str, fetch: Fetch) -> None:
    """Refuses a plan whose owner could not see every row that it reads, or lock what it must."""
    for check in () if plan.warns else plan.checks:
        _require_same_persistence(check)
    for (table, privilege), check in dict(_needs(plan)).items():
        (found,) = fetch(_ACCESS, (owner, table.schema, table.name, privilege))
        usage, granted, filtered = json.loads(found)
        role = identifier(owner)
        if not (usage and granted):
            cause = f"lacks the privilege to {'read' if privilege == 'SELECT' else 'lock'} it"
            grant = (
                f"{privilege} ON {table.sql}"
                if usage
                else f"USAGE ON SCHEMA {identifier(table.schema)}"
            )
            hint = f"GRANT {grant} TO {role};"
        elif filtered:
            cause = "is subject to its row security, which could hide rows"
            hint = (
                f"Give {role} BYPASSRLS, or let it own the table without FORCE ROW LEVEL SECURITY."
            )
        else:
            continue
        raise RuleSetError(
            f"the rule reads {table.label} as {role}, who owns {check.table.label} but {cause}",
            rule=check.id,
            line=check.line,
            hint=hint,
        )


def _require_same_persistence(check: Check) -> None:
    """A crash empties unlogged tables and fires no trigger."""
    for table in (walk[-1].table for walk in check.reads if walk and not check.on):
        if "u" in table.persistence and "p" in (*table.persistence, *check.table.persistence):
            raise RuleSetError(
                f"a crash would empty what is UNLOGGED of {table.label}, and leave rows that "
                "were judged by it",
                rule=check.id,
                line=check.line,
                hint=f"ALTER TABLE {table.sql} SET LOGGED; and the same for its partitions.",
            )


def missing_indexes(checks: Iterable[Check]) -> list[str]:
    """The CREATE INDEX for each link whose children a rule finds only by reading the whole
    table."""
    found: dict[str, None] = {}
    for check in checks:
        for hop in (walk[-1] for walk in check.reads if walk):
            link = hop.link
            # A change on either side of a link by value must find the rows on the other.
            sides = [(link.child, link.child_key)] * (not (hop.up and check.on))
            sides += [(link.parent, link.parent_key)] * (link.by_value and not check.on)
            for table, key in sides:
                unique = any({c.name for c in key} >= set(other) for other in table.unique_keys)
                if key and not (table.indexed(key) or (link.by_value and unique)):
                    columns = ", ".join(_plain(column.name) for column in key)
                    found[f"CREATE INDEX ON {table.sql} ({columns});"] = None
    return list(found)


def _plain(name: str) -> str:
    # No reserved word ends in "_id", which covers nearly every link.
    simple = name.endswith("_id") and name.isascii() and name.isidentifier() and name.islower()
    return name if simple else identifier(name)


def _needs(plan: Plan) -> Iterator[tuple[tuple[Table, str], Check]]:
    locks = Locks(plan)
    for check in plan.checks:
        if check.deferred or not check.local:
            yield (check.table, "SELECT"), check
        for walk in filter(None, (*check.reads, *check.message_reads)):
            yield (walk[-1].table, "SELECT"), check
        for link in () if plan.warns else (walk[-1].link for walk in check.reads if walk):
            lock = locks.of(link)
            if lock.key and (lock.exclusive or not lock.firm):
                yield (lock.table, "UPDATE"), check
            if lock.key and not link.validated and (lock.exclusive or not lock.has_parent):
                yield (link.child, "UPDATE"), check
