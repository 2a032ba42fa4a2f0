"""Queries from Python."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from typing import Any

import plpy

BATCH = 1000


_QUOTED = r"""(?s)\bE'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*'|(?:\bU&)?"(?:[^"]|"")*\""""


@cache
def _needs_escapes() -> bool:
    """PL/Python converts parameters to the database's encoding, but leaves SQL text in UTF-8."""
    return holds("current_setting('server_encoding') NOT IN ('UTF8', 'SQL_ASCII')")


def _escaped(found: re.Match[str]) -> str:
    """A quoted name or text, in ASCII."""
    quoted = found[0]
    if quoted.isascii():
        return quoted
    is_name = quoted.endswith('"')
    if quoted[0] in "'\"":
        quoted = ("U&" if is_name else "E") + quoted.replace("\\", "\\\\")
    escape = "\\+{:06X}" if is_name else "\\U{:08X}"
    return "".join(c if c.isascii() else escape.format(ord(c)) for c in quoted)


def _readable(sql: str) -> str:
    return sql if sql.isascii() or not _needs_escapes() else re.sub(_QUOTED, _escaped, sql)


@lru_cache(maxsize=500)
def _prepared(sql: str, parameters: int) -> Any:
    return plpy.prepare(_readable(sql), ["text"] * parameters)


def execute(statement: str) -> None:
    """Runs a statement once. Unlike a query, it may hold a function's body."""
    if statement.isascii() or not _needs_escapes():
        plpy.execute(statement)
    else:
        query("SELECT srml._execute($1)", statement)


def cursor(sql: str) -> Any:
    return plpy.cursor(_readable(sql))


def query(sql: str, *parameters: str | None) -> Any:
    """Rows as dictionaries. Every parameter is text, so that no Python conversion can alter it."""
    return _prepared(sql, len(parameters)).execute(parameters)


def texts(number: int) -> str:
    """SQL for the items of a parameter that is a JSON array."""
    return f"SELECT json_array_elements_text(${number}::json)"


def fetch(sql: str, parameters: Sequence[str]) -> list[str]:
    return _first_column(query(sql, *parameters))


def holds(condition: str, *parameters: str | None) -> bool:
    return bool(query(f"SELECT {condition} AS holds", *parameters)[0]["holds"])


def _first_column(rows: Any) -> list[str]:
    return [next(iter(row.values())) for row in rows]


def batches(opened: Any) -> Iterator[list[Any]]:
    """The JSON in a cursor's one column, a batch at a time."""
    while rows := opened.fetch(BATCH):
        yield json.loads(f"[{','.join(_first_column(rows))}]")
    opened.close()
