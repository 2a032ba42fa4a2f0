"""A plan as JSON, so that the triggers carry their own rules.

PostgreSQL always runs the newest committed version of a function, whatever the snapshot, and never
one that was rolled back. A plan kept in a function inherits that, where one in a table would not.
"""

from __future__ import annotations

import json
from dataclasses import fields, is_dataclass, replace
from decimal import Decimal
from typing import Any

from srml_pg.engine import kinds
from srml_pg.engine.cancellation import tick
from srml_pg.expressions import tree
from srml_pg.plan import checks, tables
from srml_pg.plan.plan import Plan
from srml_pg.rules import model
from srml_pg.xsd import types

_CLASSES: dict[str, Any] = {
    name: found
    for module in (kinds, model, types, tree, checks, tables)
    for name, found in vars(module).items()
    if isinstance(found, type) and is_dataclass(found)
} | {"Plan": Plan}

FORMAT = [[name, *(f.name for f in fields(kind))] for name, kind in sorted(_CLASSES.items())]
"""Stored beside a plan, so that an engine whose classes differ refuses to read it."""


_PLAIN = {str, int, bool, type(None)}
_SHARED = {tables.Table, checks.Link}
_FIELDS = {
    kind: [None if f.name == "line" else f.name for f in fields(kind)] for kind in _CLASSES.values()
}
"""Without `line`: a rule that has only moved in its file must leave the triggers alone."""


def freeze(plan: Plan) -> list[Any]:
    """Flat entries, each referring to earlier ones by place. The last is the plan."""
    entries: list[Any] = []
    places: dict[object, int] = {}
    shared: dict[object, int] = {}
    seen: dict[int, tuple[int, object]] = {}

    def add(value: Any) -> int:
        kind = type(value)
        if kind in _PLAIN:
            return places.get((kind, value)) or place(value, (kind, value))
        if kind not in _SHARED:
            if id(value) not in seen:
                seen[id(value)] = append(value), value  # Kept, so that its id is not used again.
            return seen[id(value)][0]
        # Equal tables may yet differ, since each rule set can declare a key of its own.
        alike = value, (value.key if kind is tables.Table else (value.parent.key, value.child.key))
        if alike not in shared:
            shared[alike] = append(_slim(value, plan))
        return shared[alike]

    def append(value: Any) -> int:
        if (names := _FIELDS.get(type(value))) is not None:
            parts = [getattr(value, name) if name else None for name in names]
            entry = [type(value).__name__, *map(add, parts)]
        elif isinstance(value, frozenset):
            entry = ["frozenset", *map(add, sorted(value, key=repr))]
        elif isinstance(value, dict):
            entry = ["dict", *map(add, value.items())]
        elif isinstance(value, tuple):
            entry = ["tuple", *map(add, value)]
        elif isinstance(value, Decimal | kinds.Kind):
            entry = [type(value).__name__, add(str(value))]
        else:
            return place(value, json.dumps(value))
        return place(entry, tuple(entry))

    def place(entry: Any, key: object) -> int:
        found = places.setdefault(key, len(entries))
        if found == len(entries):
            entries.append(entry)
        return found

    add(plan)
    return entries


def thaw(entries: list[Any]) -> Plan:
    values: list[Any] = []
    collections = {"frozenset": frozenset, "dict": dict, "tuple": tuple}
    classes = _CLASSES | {"Decimal": Decimal, "Kind": kinds.Kind}
    for entry in entries:
        tick()
        if isinstance(entry, list):
            name, parts = entry[0], [values[place] for place in entry[1:]]
            values.append(
                collections[name](parts) if name in collections else _made(classes[name], parts)
            )
        else:
            values.append(entry)
    plan: Plan = values[-1]
    return plan


def _made(kind: Any, parts: list[Any]) -> Any:
    if not is_dataclass(kind):
        return kind(*parts)
    return kind(**{f.name: part for f, part in zip(fields(kind), parts, strict=True)})  # type: ignore[operator]


def _slim(value: tables.Table | checks.Link, plan: Plan) -> object:
    """Only what evaluation uses, so that an unrelated schema change leaves the triggers alone."""
    if isinstance(value, checks.Link):
        return replace(value, constraint=None)
    columns = plan.columns[value]
    names = {column.name for column in columns}
    return replace(
        value,
        owner="",
        columns=columns,
        unique_keys=tuple(key for key in value.unique_keys if names.issuperset(key)),
        indexes=(),
        foreign_keys=(),
        referenced_by=(),
        partitions=(),
    )
