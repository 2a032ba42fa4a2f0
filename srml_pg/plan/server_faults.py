"""Releases of PostgreSQL in which MERGE can hide a row from the triggers that keep the rules.

A trigger cannot tell a MERGE from another statement, so it cannot refuse one. The load warns.
"""

from __future__ import annotations

from collections.abc import Iterable

from srml_pg.errors import RuleSetError
from srml_pg.plan.tables import Table

_LOSES_ROWS_BEFORE = {15: 16, 16: 12, 17: 8, 18: 2}
"""A MERGE's rows are left out of a transition table that a WITH or a cascade also fills."""

_MISTAKES_ROWS_BEFORE = {15: 20, 16: 16, 17: 12, 18: 7}
"""On a partitioned table, a row that a MERGE inserted can stand in for one that it then updates."""


def server_faults(version: int, tables: Iterable[Table]) -> list[RuleSetError]:
    """`version` is `server_version_num`."""
    major, minor = divmod(version, 10_000)
    partitioned = any(table.kind == "p" for table in tables)
    mended = (_MISTAKES_ROWS_BEFORE if partitioned else _LOSES_ROWS_BEFORE).get(major, 0)
    if minor >= mended:
        return []
    cause = f"on PostgreSQL {major}.{minor}, MERGE can hide rows from triggers, and so break rules"
    hint = f"Upgrade to {major}.{mended} or later, or do not use MERGE on these tables."
    return [RuleSetError(cause, hint=hint)]
