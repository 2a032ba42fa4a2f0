"""The rows that are above or below a row, to any depth, in a table that refers to itself."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from srml_pg.plan.checks import Hop
from srml_pg.plan.tables import Column

DISTANCE = '"#distance"'


def reachable(
    hop: Hop, start: str, relation: str, aliases: Sequence[str], *, or_self: bool = False
) -> str:
    """A query for the rows that `hop` leads to from the alias `start`, each of them once.

        WITH RECURSIVE keys(<near>) AS (
            SELECT start.<near> UNION SELECT row.<near> FROM keys JOIN <relation> row ON <link>)
        SELECT row.*, <distance> FROM keys JOIN <relation> row ON <link>

    UNION drops a key that has been met before, so a cycle ends the recursion, and the start is
    then among its own relatives. Going up, each round adds one key, and so the order in which the
    keys come is that of their distance. `aliases` are two names that the query may use.
    """
    keys, row = aliases
    first = hop.link.parent_key if or_self else hop.near
    last = hop
    if or_self and not hop.up:
        last = replace(hop, link=replace(hop.link, child_key=hop.link.parent_key))

    def joined(step: Hop) -> str:
        if not step.table.indexed(step.far):
            return f"JOIN {relation} {row} ON {step.matches(keys, row)}"
        # OFFSET 0 keeps it one index probe for each key. From the statistics of a few busy parents,
        # the planner would conclude that it had better read the whole table for each leaf.
        probe = f"SELECT * FROM {relation} {row} WHERE {step.matches(keys, row)} OFFSET 0"
        return f"CROSS JOIN LATERAL ({probe}) {row}"

    return (
        f"WITH RECURSIVE {keys}({', '.join(column.sql for column in hop.near)}) AS ("
        f"SELECT {_as_key(start, first, hop.near)} UNION SELECT {_as_key(row, hop.near, hop.near)}"
        f" FROM {keys} {joined(hop)})"
        f" SELECT {row}.*, {keys}.{DISTANCE}"
        f" FROM (SELECT *, row_number() OVER () AS {DISTANCE} FROM {keys}) {keys}"
        f" {joined(last)}"
    )


def _as_key(alias: str, columns: Sequence[Column], key: Sequence[Column]) -> str:
    """Both halves of a recursive query must have exactly the same types and collations."""
    return ", ".join(
        f"{alias}.{column.sql}::{part.key_type}"
        + (f" COLLATE {part.collation}" if part.collation else "")
        for column, part in zip(columns, key, strict=True)
    )
