"""From stored rule sets to the objects that enforce them. It writes nothing."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import count
from typing import Any

from srml_pg.errors import RuleSetError
from srml_pg.plan.binder import Binding, bind
from srml_pg.plan.catalog import Catalog, TableName
from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.name_resolver import located
from srml_pg.plan.owners import turn, upstream
from srml_pg.plan.plan import Plan, by_linked_tables
from srml_pg.plan.privileges import by_owner, require_access
from srml_pg.plan.quoting import literal
from srml_pg.plan.serializer import FORMAT, freeze
from srml_pg.rows.evaluator import Evaluation
from srml_pg.server import receipts, stored_rulesets, table_records
from srml_pg.server.cancellation import checkpoint
from srml_pg.server.database import fetch, query, texts
from srml_pg.server.receipts import Receipt
from srml_pg.server.stored_rulesets import Parsed, Stored
from srml_pg.triggers.generate import generate
from srml_pg.triggers.objects import Form, digest
from srml_pg.triggers.unit import Unit

TABLES = """
SELECT found.oid FROM json_array_elements($1::json) AS t, LATERAL (
    SELECT c.oid FROM pg_class c WHERE c.relname = (t ->> 1)::name
      AND c.relnamespace = (SELECT oid FROM pg_namespace WHERE nspname = (t ->> 0)::name)
    OFFSET 0) AS found"""
"""The tables that `$1` lists by schema and name. OFFSET 0 keeps it from reading all of pg_class."""

GENERATED = "'^_g[0-9a-f]{7}_'"
"""Matches the name of each generated object: six digits for its owner, then one for warn mode."""

ATTACHED = f"""({TABLES}) AS c,
LATERAL (SELECT DISTINCT tgfoid FROM pg_trigger WHERE tgrelid = c.oid) AS t,
LATERAL (SELECT proname, pronamespace, proowner FROM pg_proc WHERE oid = t.tgfoid OFFSET 0) AS p
WHERE p.pronamespace = 'srml'::regnamespace AND p.proname ~ {GENERATED}"""
"""The generated functions `p` that triggers on those tables call."""

_PREFIXES = f"""
SELECT DISTINCT json_build_array(left(p.proname, 8), pg_get_userbyid(p.proowner))::text
FROM {ATTACHED} ORDER BY 1"""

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
class Blueprint:
    """All that the objects of one plan are generated from."""

    owner: str
    plan: Plan
    form: Form
    """Without its evaluator, whose name is not known yet."""
    engine: str
    receipt: Receipt | None = None
    """Shows that the objects are in place."""

    @cached_property
    def _entries(self) -> list[Any]:
        return freeze(self.plan)

    @cached_property
    def receipt_name(self) -> str:
        """It hashes the frozen plan, and all that freezing leaves out of tables and links."""
        walks = (walk for c in self.plan.checks for walk in (*c.reads, *c.message_reads) if walk)
        links = [walk[-1].link for walk in walks]
        tables = [check.table for check in self.plan.checks] + list(self.form.peers)
        tables += (table for link in links for table in (link.parent, link.child))
        whole = [
            [getattr(t, f.name) for f in fields(t)] for t in {id(t): t for t in tables}.values()
        ]
        rest = sorted(set(map(repr, whole))), [(link.constraint, link.firm) for link in links]
        inputs = digest(self.engine, self.owner, self.form, self._entries, rest, length=32)
        return f"{self.form.prefix}_receipt_{inputs}"

    @cached_property
    def unit(self) -> Unit:
        checkpoint()
        images = Evaluation(self.plan, fetch).images
        frozen = json.dumps({"format": FORMAT, "entries": self._entries, "images": images})
        holder = f"{self.form.prefix}_plan_{digest(frozen, length=16)}"
        unit = generate(self.plan, replace(self.form, evaluator=holder))
        note = f"The rules of {', '.join(sorted({check.ruleset for check in self.plan.checks}))}"
        body = f"BEGIN RETURN {literal(frozen)}; END"
        unit.objects.function(
            holder, "() RETURNS text", ["STABLE"], body, note, "public", wrap=False
        )
        return unit

    @property
    def names(self) -> list[str]:
        return self.receipt.names if self.receipt else [m.name for m in self.unit.objects.generated]

    @property
    def slow(self) -> list[str | None]:
        """For each check, why it needs Python."""
        if self.receipt:
            return self.receipt.slow
        return [self.unit.verdicts.slow.get(check) for check in self.plan.checks]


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
    def blueprints(self) -> list[Blueprint]:
        """One for each set of linked tables, owner and enforcement.

        Tables that no rule links get objects of their own, so that a change to one leaves the
        others alone.
        """
        prefixes = dict(map(json.loads, fetch(_PREFIXES, [json.dumps(list(self.tables))])))
        members = {m.row.name: m for m in self.members if m.row.enforcement != "off"}
        checks = [check for m in members.values() if m.binding for check in m.binding.checks]
        (engine,), use_sql, found = fetch("SELECT srml._build()", ()), uses_sql(), []
        for linked in by_linked_tables(checks):
            checkpoint()
            peers = Plan(linked).tables
            for warns in (False, True):
                chosen = [c for c in linked if in_warn_mode(c, members[c.ruleset]) == warns]
                owners, whole = by_owner(chosen), Plan(tuple(chosen))
                for owner, own in owners.items():
                    # Only the plan's own rule sets may decide where its triggers look for names.
                    rows = [members[name].row for name in sorted({c.ruleset for c in own})]
                    path = tuple(schema for row in rows for schema in row.search_path)
                    plan = Plan(own, warns, tuple(row.name for row in rows if row.log_corrections))
                    require_access(plan, owner, fetch)
                    prefix = f"{_prefix(owner, prefixes)}{warns:d}"
                    form = Form("srml", prefix, "_", None, use_sql, path, peers)
                    if len(owners) > 1 and not warns:
                        form = replace(form, upstream=upstream(plan, whole), turn=turn(plan, whole))
                    found.append(Blueprint(owner, plan, form, engine))
        valid = receipts.valid([each.receipt_name for each in found])
        for each in found:
            each.receipt = valid.get(each.receipt_name)
        return found

    @property
    def units(self) -> list[tuple[str, Unit]]:
        """Each owner, and what runs as it. This generates them all, which takes time."""
        return [(each.owner, each.unit) for each in self.blueprints]

    @property
    def unproven(self) -> list[tuple[str, Unit]]:
        """Those of `units` that may differ from what is in the database."""
        return [(each.owner, each.unit) for each in self.blueprints if not each.receipt]

    @cached_property
    def sources(self) -> list[str]:
        """The functions that tell a restore which rule sets have their triggers already."""
        in_force = list({c.ruleset for each in self.blueprints for c in each.plan.checks})
        return fetch(_SOURCES, [json.dumps(in_force)])

    @cached_property
    def names(self) -> list[str]:
        made = (name for each in self.blueprints for name in (*each.names, each.receipt_name))
        return [*made, *self.sources]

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
    checkpoint()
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
    groups: list[tuple[set[TableName], list[Member]]] = []
    for member in members:
        tables, merged = Group([member]).tables, [member]
        apart = [group for group in groups if tables.isdisjoint(group[0])]
        for shared, others in [group for group in groups if not tables.isdisjoint(group[0])]:
            tables |= shared
            merged += others
        groups = [*apart, (tables, sorted(merged, key=lambda each: each.row.name))]
    return [group for _, group in groups]


def _prefix(owner: str, in_use: dict[str, str]) -> str:
    """Objects keep their names while they have the right owner, which REASSIGN OWNED and a
    restore see to. A table's new owner gets new ones, and nothing that the old one could alter."""
    own = sorted(prefix for prefix, role in in_use.items() if role == owner)
    fresh = ("_g" + digest(owner, n, length=6) for n in count())
    prefix = own[0] if own else next(prefix for prefix in fresh if prefix not in in_use)
    in_use[prefix] = owner
    return prefix


def in_warn_mode(check: Check, member: Member) -> bool:
    only_warns = isinstance(check, BoundRule) and check.rule.severity == "warning"
    return only_warns or member.row.enforcement == "warn"


def uses_sql() -> bool:
    """A private setting for tests, read at load. It can only make enforcement slower."""
    (setting,) = fetch("SELECT current_setting('srml.generated_sql', true)", ())
    return setting != "off"
