"""Queries from Python."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import plpy

BATCH = 1000


@lru_cache(maxsize=500)
def _prepared(sql: str, parameters: int) -> Any:
    return plpy.prepare(sql, ["text"] * parameters)


def query(sql: str, *parameters: str | None) -> Any:
    """Rows as dictionaries. Every parameter is text, so that no Python conversion can alter it."""
    return _prepared(sql, len(parameters)).execute(parameters)


def texts(number: int) -> str:
    """SQL for the items of a parameter that is a JSON array."""
    return f"SELECT json_array_elements_text(${number}::json)"


def regclass(schema: str, name: str) -> str:
    """A table's name as the type regclass reads it, which knows no Unicode escapes."""
    return ".".join('"' + part.replace('"', '""') + '"' for part in (schema, name))


def fetch(sql: str, parameters: Sequence[str]) -> list[str]:
    return _first_column(query(sql, *parameters))


def holds(condition: str, *parameters: str | None) -> bool:
    return bool(query(f"SELECT {condition} AS holds", *parameters)[0]["holds"])


def _first_column(rows: Any) -> list[str]:
    return [next(iter(row.values())) for row in rows]


def batches(cursor: Any, size: int = BATCH) -> Iterator[list[Any]]:
    """The JSON in a cursor's one column, a batch at a time."""
    while rows := cursor.fetch(size):
        yield json.loads(f"[{','.join(_first_column(rows))}]")
    cursor.close()
