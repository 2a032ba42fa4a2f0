"""How a name in a rule finds a table or a column."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")

FOLDINGS: tuple[Callable[[str], str], ...] = (
    str,
    str.casefold,
    lambda name: name.casefold().replace("_", ""),
)


def matching(name: str, candidates: Iterable[tuple[str, T]]) -> list[T]:
    """The exact matches, else those ignoring case, else those ignoring underscores too."""
    named = list(candidates)
    for fold in FOLDINGS:
        found = [item for candidate, item in named if fold(candidate) == fold(name)]
        if found:
            return [item for at, item in enumerate(found) if item not in found[:at]]
    return []


def split_table_name(written: str) -> tuple[str | None, str]:
    """The schema, if one is written, and the table. Either may be in double quotes."""
    part = r'"(?:[^"]|"")+"|[^".]+'
    found = re.fullmatch(rf"(?:({part})\.)?({part})", written)
    if not found:
        return None, written
    return _unquoted(found[1]) if found[1] else None, _unquoted(found[2])


def _unquoted(name: str) -> str:
    return name[1:-1].replace('""', '"') if name.startswith('"') else name
