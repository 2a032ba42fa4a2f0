"""Records what was built, for the views, for schema changes and for the next build."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

from srml_pg.expressions.printer import show_for
from srml_pg.plan.checks import BoundRule
from srml_pg.plan.quoting import regclass
from srml_pg.rules.printer import show_root, show_rule
from srml_pg.server import table_records
from srml_pg.server.builder import Group, Member
from srml_pg.server.database import query, texts


def forget(builds: list[str]) -> None:
    for table in ("_builds", "_bindings", "_rules"):
        query(f"DELETE FROM srml.{table} WHERE build IN ({texts(1)}::uuid)", json.dumps(builds))


def record(group: Group) -> None:
    forget([member.row.build for member in group.members])
    for member in group.members:
        build = {"ruleset": member.row.name, "includes": member.parsed.includes}
        _insert("_builds", member, [{**build, "objects": group.names, "digest": group.digest}])
        _insert("_bindings", member, list(_bindings(member)))
        _insert("_rules", member, list(_rules(group, member)))


def _insert(table: str, member: Member, rows: list[dict[str, Any]]) -> None:
    rows = [{**row, "build": member.row.build} for row in rows]
    source = f"json_populate_recordset(NULL::srml.{table}, $1::json)"
    query(f"INSERT INTO srml.{table} SELECT * FROM {source}", json.dumps(rows, ensure_ascii=False))


def _bindings(member: Member) -> Iterator[dict[str, Any]]:
    if member.binding is None:
        # A rule set that is off and does not fit for now keeps its tables, and so its owners.
        for name, before in table_records.tables(member.record).items():
            yield {"relation": regclass(*name), "pins": before, "reads": [], "partitions": []}
        return
    for table, description in table_records.described(member.binding).items():
        yield {
            "relation": regclass(table.schema, table.name),
            "pins": description,
            "reads": sorted(description["meanings"]),
            "partitions": [regclass(schema, name) for schema, name, _ in table.partitions],
        }


def _rules(group: Group, member: Member) -> Iterator[dict[str, Any]]:
    checks = member.binding.checks if member.binding else ()
    bound = {check.id: check for check in checks if isinstance(check, BoundRule)}
    slow = {c: why for b in group.blueprints for c, why in zip(b.plan.checks, b.slow, strict=True)}
    in_force = member.row.enforcement != "off"
    for position, rule in enumerate(member.parsed.definition.rules):
        check = bound.get(rule.id)
        parts = rule.instances[0].message
        yield {
            "position": position,
            "id": rule.id,
            "root": show_root(rule.root),
            "relation": regclass(check.table.schema, check.table.name) if check else None,
            "target": check.target.name
            if check and check.target
            else rule.target and show_for(rule.target, None),
            "mode": "correct" if rule.corrects else "validate",
            "deferred": rule.deferred,
            "events": " ".join(e for e in ("insert", "update", "delete") if e in rule.on) or None,
            "definition": show_rule(rule),
            "message": "".join(
                part if isinstance(part, str) else f"#{{{show_for(part, rule.target)}}}"
                for part in parts
            ),
            "path": ("python" if check and slow.get(check) else "sql") if in_force else None,
            "reason": slow.get(check) if check else member.unbound,
        }
    definition = member.parsed.definition
    listed = definition.schematron.listed() if definition.schematron else ()
    for position, assertion in enumerate(listed, len(definition.rules)):
        fixed = {"mode": "validate", "deferred": False, "reason": member.unbound}
        yield {"position": position, **assertion, **fixed}
