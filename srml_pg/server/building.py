"""From stored rule sets to the objects that enforce them. Reads the database, and writes nothing."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from srml_pg.language.errors import RuleSetError
from srml_pg.server import stored
from srml_pg.server.database import fetch, query
from srml_pg.server.stored import Parsed, Stored
from srml_pg.tables.binding import Binding, bind
from srml_pg.tables.freezing import FORMAT, freeze
from srml_pg.tables.introspection import Catalog, TableName
from srml_pg.tables.mapping import located
from srml_pg.tables.plan import Plan
from srml_pg.tables.planning import by_owner, require_access
from srml_pg.tables.quoting import literal
from srml_pg.tables.triggers.generate import generate
from srml_pg.tables.triggers.objects import Form, Objects, digest

_SHARING = f"""
SELECT {stored.COLUMNS} FROM srml.rulesets WHERE enforcement <> 'off' AND _build IN (
    SELECT b.build FROM srml._bindings b JOIN pg_class c ON c.oid = b.relation
    JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE jsonb_build_array(n.nspname, c.relname) IN (SELECT jsonb_array_elements($1::jsonb))
    UNION SELECT build FROM srml._builds
    WHERE objects && ARRAY(SELECT json_array_elements_text($2::json)))"""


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


@dataclass
class Group:
    """Rule sets that share tables. Their corrections are ordered together, and one error reports
    the violations of all."""

    members: list[Member]
    units: list[tuple[str, Objects]] = field(default_factory=list)
    """For each owner and enforcement, the owner and what runs as it."""

    @property
    def names(self) -> list[str]:
        return [made.name for _, objects in self.units for made in objects.generated]

    @property
    def digest(self) -> str:
        made = [(owner, objects.generated, objects.triggers) for owner, objects in self.units]
        return digest(made, length=32)


def as_it_was(row: Stored) -> Member:
    record = stored.recorded(row.build)
    return Member(row, stored.parsed(row, record), record, frozen=True)


def build(members: Iterable[Member], replaced: Iterable[str] = ()) -> list[Group]:
    """Builds `members` and all rule sets that share a table, or one of the `replaced` objects."""
    catalog = Catalog(fetch)
    pending, done = list(members), dict[str, Member]()
    objects = json.dumps(list(replaced))
    while True:
        for member in pending:
            _bind(member, catalog)
            done[member.row.name] = member
        tables = [t for m in done.values() if m.row.enforcement != "off" for t in m.tables]
        sharing = (Stored(**row) for row in query(_SHARING, json.dumps(tables), objects))
        pending = [as_it_was(row) for row in sharing if row.name not in done]
        if not pending:
            return [_generate(Group(group)) for group in _connected(done.values())]


def _bind(member: Member, catalog: Catalog) -> None:
    row, earlier = member.row, stored.pins(member.record, frozen=member.frozen)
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


def _generate(group: Group) -> Group:
    for enforcement in ("enforce", "warn"):
        members = [m for m in group.members if m.row.enforcement == enforcement]
        logged = tuple(m.row.name for m in members if m.row.log_corrections)
        path = tuple(schema for m in members for schema in m.row.search_path)
        checks = (check for m in members if m.binding for check in m.binding.checks)
        for owner, own in by_owner(checks).items():
            plan = Plan(own, enforcement == "warn", logged)
            require_access(plan, owner, fetch)
            group.units.append((owner, _objects(plan, owner, path, members)))
    return group


def _objects(plan: Plan, owner: str, path: tuple[str, ...], members: list[Member]) -> Objects:
    # The builds tell a restore that this version's functions are already there.
    builds = [member.row.build for member in members]
    frozen = json.dumps({"format": FORMAT, "builds": builds, "entries": freeze(plan)})
    prefix = "_g" + digest(owner, plan.warns, length=6)
    holder = f"{prefix}_plan_{digest(frozen, length=16)}"
    objects = generate(plan, Form("srml", prefix, "_", holder, uses_sql(), path))
    names = ", ".join(member.row.name for member in members)
    body = f"BEGIN RETURN {literal(frozen)}; END"
    objects.function(holder, "() RETURNS text", ["STABLE"], body, f"The rules of {names}", "public")
    return objects


def uses_sql() -> bool:
    """A private setting for tests, read at load. It can only make enforcement slower."""
    (setting,) = fetch("SELECT current_setting('srml.generated_sql', true)", ())
    return setting != "off"
