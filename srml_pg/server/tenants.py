"""Warns of a load that was probably meant for one more tenant, and leaves one without rules."""

from __future__ import annotations

import json

import plpy

from srml_pg.errors import RuleSetError
from srml_pg.plan.catalog import Catalog, TableName
from srml_pg.server.builder import Member
from srml_pg.server.database import fetch

_HINT = (
    "A rule set guards one set of tables. For each tenant, load the file under a name of its own,"
    " with that tenant's schema first on the search path."
)


def warn(member: Member) -> None:
    """A rule set's names stay with the tables that they first stood for."""
    if member.record is None or member.binding is None or member.row.enforcement == "off":
        return
    if others := _chosen_by_writers_path(member) - member.tables:
        plpy.warning(
            f'the rule set "{member.row.name}" stays on {_listed(member.tables)}, and does not'
            f" guard {_listed(others)}, which your search path would choose",
            hint=_HINT,
        )


def _chosen_by_writers_path(member: Member) -> set[TableName]:
    assert member.binding
    (setting,) = fetch("SELECT current_setting('srml.writers_path', true)", ())
    path = json.loads(setting or "[]")
    catalog, chosen = Catalog(fetch), set[TableName]()
    for written, _ in member.binding.pins.tables:
        try:
            chosen.update(filter(None, [catalog.find(written, path)]))
        except RuleSetError:
            continue  # The name is ambiguous in that path, so the path chooses nothing.
    return chosen


def _listed(tables: set[TableName]) -> str:
    return ", ".join(f"{schema}.{name}" for schema, name in sorted(tables))
