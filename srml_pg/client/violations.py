"""The violations that a refused write carries."""

from __future__ import annotations

import json
from dataclasses import dataclass, fields
from decimal import Decimal
from typing import Any


@dataclass(frozen=True)
class Violation:
    """One entry of the error's DETAIL. What the writer may not read is None."""

    ruleset: str
    rule: str
    relation: str
    key: dict[str, Any] | None
    target: str | None
    found: str | None
    expected: str | None
    message: str


def violations_of(error: BaseException) -> list[Violation]:
    """The violations in a driver's error, or in one raised from it; for any other, none."""
    sqlstate, message, detail = _diagnosis(error)
    # An ordinary CHECK constraint has the same code, and other text. Citus reports an error in a
    # COPY as XX000.
    if sqlstate not in ("23514", "XX000") or not (message or "").startswith("Validation Error: "):
        return []
    try:
        entries = json.loads(detail or "", parse_float=Decimal)
    except ValueError:
        return []
    if not isinstance(entries, list) or not all(map(_is_violation, entries)):
        return []
    return [Violation(*(entry.get(field.name) for field in fields(Violation))) for entry in entries]


def _diagnosis(error: Any) -> tuple[str | None, str | None, str | None]:
    """The SQLSTATE, message and DETAIL that the server sent.

    Drivers are told by their attributes, so that none has to be installed.
    """
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        if hasattr(getattr(error, "diag", None), "message_detail"):  # psycopg 2 and 3.
            return error.diag.sqlstate, error.diag.message_primary, error.diag.message_detail
        if all(hasattr(error, name) for name in ("sqlstate", "message", "detail")):  # asyncpg.
            return error.sqlstate, error.message, error.detail
        # SQLAlchemy keeps the driver's error as `orig`. Django raises its own from it.
        error = getattr(error, "orig", None) or getattr(error, "__cause__", None)
    return None, None, None


def _is_violation(entry: object) -> bool:
    return isinstance(entry, dict) and {"ruleset", "rule", "message"} <= entry.keys()
