"""Reads rule sets from `srml.rulesets`, with the rights of whoever is calling."""

from __future__ import annotations

import json
import posixpath
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NoReturn

from srml_pg.language.errors import did_you_mean
from srml_pg.language.model import Definition
from srml_pg.language.reader import read_definition
from srml_pg.server.database import fetch, query
from srml_pg.server.errors import fail

if TYPE_CHECKING:
    from srml_pg.tables.mapping import Pins

COLUMNS = """
name, enforcement, log_corrections, changed_by, coalesce(_search_path, '{}') AS search_path,
_build::text AS build"""

_MAX_CACHED = 50


@dataclass(frozen=True)
class Stored:
    """A row of `srml.rulesets`, less its text."""

    name: str
    enforcement: str
    log_corrections: bool
    changed_by: str
    search_path: list[str]
    build: str


@dataclass
class Parsed:
    definition: Definition
    includes: dict[str, str] = field(default_factory=dict)
    """The row that each include stood for."""
    versions: dict[str, str] = field(default_factory=dict)


# By build: a random id that every write renews, so a rolled-back version is never asked for again.
_parsed: dict[str, Parsed] = {}


def row(name: str | None) -> Stored:
    for found in query(f"SELECT {COLUMNS} FROM srml.rulesets WHERE name = $1", name):
        return Stored(**found)
    no_such_ruleset(name)


def no_such_ruleset(name: str | None) -> NoReturn:
    names = fetch("SELECT name FROM srml.rulesets", ())
    fail("22023", f'there is no rule set "{name}"' + did_you_mean(name or "", names))


def definition(name: str) -> Definition:
    stored = row(name)
    return parsed(stored, None if stored.build in _parsed else recorded(stored.build)).definition


def recorded(build: str) -> Any:
    """What a build's names stood for; None if there is no such build."""
    (text,) = fetch("SELECT srml._pins($1::uuid)", [build])
    return json.loads(text) if text else None


def pins(record: Any, *, frozen: bool) -> Pins:
    from srml_pg.tables.mapping import Pins  # Documents have no use for the table layer.

    found = Pins(frozen=frozen and bool(record and record["tables"]))
    for table in record["tables"] if record else ():
        name = table["schema"], table["name"]
        found.tables.update((written, name) for written in table["names"])
        found.columns.update((name, column) for column in table["columns"])
        found.constraints.update((name, constraint) for constraint in table["constraints"])
    return found


def parsed(stored: Stored, record: Any, *, check: bool = False) -> Parsed:
    """The rule set, read once for each version of it and of what it includes.

    With a `record`, each include is the row that it was at load, whatever has been added since.
    """
    cached = _parsed.get(stored.build)
    if cached and _versions(list(cached.versions)) == cached.versions:
        return cached
    pinned: dict[str, str] = record["includes"] if record else (cached.includes if cached else {})
    includes: dict[str, str] = {}

    def resolve(location: str, base: str | None) -> tuple[str, str]:
        key = json.dumps([base, location])
        names = [pinned[key]] if key in pinned else _candidates(location, base or "")
        for name in names:
            for text in fetch("SELECT xsd FROM srml.rulesets WHERE name = $1", [name]):
                includes[key] = name
                return name, text
        raise LookupError(f'srml.rulesets has no row named "{names[0]}"')

    (text,) = fetch("SELECT xsd FROM srml.rulesets WHERE name = $1", [stored.name])
    read = read_definition(text, name=stored.name, resolver=resolve, check=check)
    if len(_parsed) >= _MAX_CACHED:
        del _parsed[next(iter(_parsed))]
    found = _parsed[stored.build] = Parsed(read, includes, _versions(list(includes.values())))
    return found


def _candidates(location: str, base: str) -> list[str]:
    file = posixpath.basename(location)
    beside = posixpath.normpath(posixpath.join(posixpath.dirname(base), location))
    return [beside, location, file, file.removesuffix(".xsd")]


def _versions(names: list[str]) -> dict[str, str]:
    sql = """SELECT name, _build::text FROM srml.rulesets
             WHERE name IN (SELECT json_array_elements_text($1::json))"""
    return {r["name"]: r["_build"] for r in query(sql, json.dumps(names))} if names else {}
