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
    """The violations in a psycopg error or SQLAlchemy's wrapper of one; for any other, none."""
    diagnosis = getattr(getattr(error, "orig", error), "diag", None)
    # An ordinary CHECK constraint has the same code, and other text.
    if (
        diagnosis is None
        or getattr(diagnosis, "sqlstate", None) != "23514"
        or not (diagnosis.message_primary or "").startswith("Validation Error: ")
    ):
        return []
    try:
        entries = json.loads(diagnosis.message_detail or "", parse_float=Decimal)
    except ValueError:
        return []
    if not isinstance(entries, list) or not all(map(_is_violation, entries)):
        return []
    return [Violation(*(entry.get(field.name) for field in fields(Violation))) for entry in entries]


def _is_violation(entry: object) -> bool:
    return isinstance(entry, dict) and {"ruleset", "rule", "message"} <= entry.keys()
