"""From stored rule sets to the objects that enforce them. It writes nothing."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

from srml_pg.errors import RuleSetError
from srml_pg.plan.binder import Binding, bind
from srml_pg.plan.catalog import Catalog, TableName
from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.name_resolver import located
from srml_pg.plan.plan import Plan, by_linked_tables
from srml_pg.plan.privileges import by_owner, require_access
from srml_pg.plan.quoting import literal
from srml_pg.plan.serializer import FORMAT, freeze
from srml_pg.plan.tables import Table
from srml_pg.rows.evaluator import Evaluation
from srml_pg.server import stored_rulesets, table_records
from srml_pg.server.database import fetch, query, texts
from srml_pg.server.stored_rulesets import Parsed, Stored
from srml_pg.triggers.generate import generate
from srml_pg.triggers.objects import Form, digest
from srml_pg.triggers.unit import Unit

TABLES = """
SELECT c.oid FROM json_array_elements($1::json) AS t, pg_class c
JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE n.nspname = (t ->> 0)::name AND c.relname = (t ->> 1)::name"""
"""The tables that `$1` lists by schema and name."""

GENERATED = "'^_g[0-9a-f]{7}_'"
"""Matches the name of each generated object: six digits for its owner, then one for warn mode."""

_PREFIXES = f"""
SELECT DISTINCT json_build_array(left(p.proname, 8), pg_get_userbyid(p.proowner))::text
FROM pg_trigger t JOIN pg_proc p ON p.oid = t.tgfoid
WHERE t.tgrelid IN ({TABLES}) AND p.pronamespace = 'srml'::regnamespace
  AND p.proname ~ {GENERATED} ORDER BY 1"""

_SHARING = f"""
SELECT {stored_rulesets.COLUMNS} FROM srml.rulesets WHERE enforcement <> 'off' AND _build IN (
    SELECT build FROM srml._bindings WHERE relation IN ({TABLES})
    UNION SELECT build FROM srml._builds WHERE objects && ARRAY({texts(2)}))"""

_SOURCES = f"SELECT srml._built_from(s) FROM srml.rulesets s WHERE name IN ({texts(1)}) ORDER BY 1"


@dataclass
class Member:
    """A rule set that is being built."""

    row: Stored
    parsed: Parsed
    record: Any
    """What its names, or those of the version before, stood for."""
    frozen: bool
    binding: Binding | None = None
    unbound: str | None = None
    """Why a rule set that is off has no binding."""

    @property
    def tables(self) -> set[TableName]:
        return {table for _, table in self.binding.pins.tables} if self.binding else set()


@dataclass(eq=False)
class Group:
    """Rule sets that share tables. Their corrections are ordered together, and one error reports
    the violations of all."""

    members: list[Member]

    @property
    def tables(self) -> set[TableName]:
        """Those on which rules are in force."""
        return {t for m in self.members if m.row.enforcement != "off" for t in m.tables}

    @cached_property
    def units(self) -> list[tuple[str, Unit]]:
        """For each set of linked tables, owner and enforcement: the owner, and what runs as it.

        Tables that no rule links get objects of their own, so that a change to one leaves the
        others alone.
        """
        prefixes = dict(map(json.loads, fetch(_PREFIXES, [json.dumps(list(self.tables))])))
        members = {m.row.name: m for m in self.members if m.row.enforcement != "off"}
        checks = [check for m in members.values() if m.binding for check in m.binding.checks]
        units = []
        for linked in by_linked_tables(checks):
            peers = Plan(linked).tables
            for warns in (False, True):
                chosen = [c for c in linked if _warns(c, members[c.ruleset]) == warns]
                for owner, own in by_owner(chosen).items():
                    sources = [
                        m for m in members.values() if any(c.ruleset == m.row.name for c in own)
                    ]
                    logged = tuple(m.row.name for m in sources if m.row.log_corrections)
                    plan = Plan(own, warns, logged)
                    require_access(plan, owner, fetch)
                    prefix = f"{_prefix(owner, prefixes)}{warns:d}"
                    units.append((owner, _unit(plan, prefix, sources, peers)))
        return units

    @cached_property
    def sources(self) -> list[str]:
        """The functions that tell a restore which rule sets have their triggers already."""
        in_force = list({c.ruleset for _, unit in self.units for c in unit.plan.checks})
        return fetch(_SOURCES, [json.dumps(in_force)])

    @property
    def names(self) -> list[str]:
        generated = (made for _, unit in self.units for made in unit.objects.generated)
        return [*(made.name for made in generated), *self.sources]

    @cached_property
    def digest(self) -> str:
        return digest(self.names, length=32)


def as_it_was(row: Stored) -> Member:
    return Member(
        row, stored_rulesets.parsed(row), stored_rulesets.recorded(row.build), frozen=True
    )


def build(members: Iterable[Member], catalog: Catalog, replaced: Iterable[str] = ()) -> list[Group]:
    """Binds `members` and all rule sets that share a table, or one of the `replaced` objects."""
    pending, done = list(members), dict[str, Member]()
    objects = json.dumps(list(replaced))
    while True:
        for member in pending:
            _bind(member, catalog)
            done[member.row.name] = member
        tables = json.dumps(list(Group(list(done.values())).tables))
        sharing = (Stored(**row) for row in query(_SHARING, tables, objects))
        pending = [as_it_was(row) for row in sharing if row.name not in done]
        if not pending:
            return list(map(Group, _connected(done.values())))


def _bind(member: Member, catalog: Catalog) -> None:
    row, earlier = member.row, table_records.pins(member.record, frozen=member.frozen)
    try:
        with located(None, row.name):
            member.binding = bind(
                row.name, member.parsed.definition, catalog, row.search_path, earlier
            )
    except RuleSetError as error:
        if row.enforcement != "off":
            raise
        member.binding, member.unbound = None, str(error)


def _connected(members: Iterable[Member]) -> list[list[Member]]:
    groups: list[list[Member]] = []
    for member in members:
        joined = [
            group
            for group in groups
            if "off" not in (member.row.enforcement, group[0].row.enforcement)
            and any(member.tables & other.tables for other in group)
        ]
        groups = [group for group in groups if not any(group is other for other in joined)]
        merged = [member, *(other for group in joined for other in group)]
        groups.append(sorted(merged, key=lambda each: each.row.name))
    return groups


def _prefix(owner: str, in_use: dict[str, str]) -> str:
    """Objects keep their names while they have the right owner, which REASSIGN OWNED and a
    restore see to. A table's new owner gets new ones, and nothing that the old one could alter."""
    own = sorted(prefix for prefix, role in in_use.items() if role == owner)
    fresh = ("_g" + digest(owner, n, length=6) for n in count())
    prefix = own[0] if own else next(prefix for prefix in fresh if prefix not in in_use)
    in_use[prefix] = owner
    return prefix


def _warns(check: Check, member: Member) -> bool:
    only_warns = isinstance(check, BoundRule) and check.rule.severity == "warning"
    return only_warns or member.row.enforcement == "warn"


def _unit(plan: Plan, prefix: str, members: list[Member], peers: tuple[Table, ...]) -> Unit:
    """`members` are the plan's own. No other may decide where its triggers look for names."""
    path = tuple(schema for member in members for schema in member.row.search_path)
    images = Evaluation(plan, fetch).images
    frozen = json.dumps({"format": FORMAT, "entries": freeze(plan), "images": images})
    holder = f"{prefix}_plan_{digest(frozen, length=16)}"
    unit = generate(plan, Form("srml", prefix, "_", holder, uses_sql(), path, peers))
    names = ", ".join(member.row.name for member in members)
    body = f"BEGIN RETURN {literal(frozen)}; END"
    unit.objects.function(
        holder, "() RETURNS text", ["STABLE"], body, f"The rules of {names}", "public", wrap=False
    )
    return unit


def uses_sql() -> bool:
    """A private setting for tests, read at load. It can only make enforcement slower."""
    (setting,) = fetch("SELECT current_setting('srml.generated_sql', true)", ())
    return setting != "off"
