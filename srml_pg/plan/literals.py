"""Reads a quoted literal as a value of one of PostgreSQL's types, once, at load."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.values import parse, spell
from srml_pg.errors import did_you_mean
from srml_pg.plan.catalog import Catalog, Unreadable
from srml_pg.plan.pg_types import PgType, Types
from srml_pg.plan.quoting import identifier, literal

_MOVING = r"(?i)\b(now|today|tomorrow|yesterday)\b"
_SETTINGS = {
    "DateStyle": "ISO, YMD",
    "TimeZone": "UTC",
    "IntervalStyle": "iso_8601",
    "extra_float_digits": "1",
    "bytea_output": "hex",
}
"""As in `srml._text`, so that neither the loader's session nor a writer's changes the value."""

_DATES = "Write it as '2024-01-31' or '2024-01-31 18:00:00+01'."


def read_literal(
    catalog: Catalog, types: Types, text: str, type: PgType, search_path: Sequence[str]
) -> str:
    """The value as rules spell it, which any session reads alike. Raises Unreadable."""
    type = types.plain(type)
    column = type.column
    if any(each.category == "D" for each in types.within(type)) and re.search(_MOVING, text):
        raise Unreadable(
            f"{text!r} is no fixed {type.label}",
            hint='Write now() or current_date, in a rule with "on".',
        )
    if type.labels is not None and text not in type.labels:
        raise Unreadable(
            f'"{text}" is not a value of {type.label}{did_you_mean(text, type.labels)}'
        )
    if type.category in ("S", "E") or not types.runs_no_check(type):
        return text
    if type.category == "D" and not column.opaque:
        try:
            return spell(parse(text, column.type.kind)).replace("Z", "+00")
        except CannotCompute:
            # PostgreSQL would guess which of 01/02 is the month.
            raise Unreadable(f"{text!r} cannot be read as a {type.label}", hint=_DATES) from None
    if not (type.schema == "pg_catalog" and type.name.startswith("reg")):
        return _read(catalog, text, type, _SETTINGS)
    # The name of a sequence or the like is looked up in the rule's path, and printed in full.
    path = {"search_path": ", ".join([*map(identifier, search_path), "pg_temp"])}
    return _read(catalog, _read(catalog, text, type, path, "::oid"), type, {})


def _read(catalog: Catalog, text: str, type: PgType, settings: dict[str, str], to: str = "") -> str:
    """An array's elements are computed in order, so the settings are put back in one statement.

    A record's field is read by its type's input function, never by a cast that a user can define.
    """
    is_json = type.sql in ('"pg_catalog"."json"', '"pg_catalog"."jsonb"')
    field = f"v::{type.sql}" if is_json else f"v{to}"
    source = f"json_to_record($1::text::json) AS j(v {'text' if is_json else type.sql})"
    names = list(map(literal, settings))
    before = ", ".join(f"current_setting({name})" for name in names)
    steps = [
        *(f"set_config({literal(n)}, {literal(value)}, true)" for n, value in settings.items()),
        f"(SELECT concat({field}) FROM {source})",
        *(f"set_config({name}, s.before[{n}], true)" for n, name in enumerate(names, 1)),
    ]
    sql = (
        f"SELECT (ARRAY[{', '.join(steps)}])[{len(names) + 1}]"
        f" FROM (SELECT ARRAY[{before}]::text[] AS before OFFSET 0) AS s"
    )
    return catalog.attempt(sql, json.dumps({"v": text}, ensure_ascii=False))
