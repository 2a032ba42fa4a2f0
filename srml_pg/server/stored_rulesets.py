"""Reads rule sets from `srml.rulesets`, with the rights of whoever is calling."""

from __future__ import annotations

import json
import posixpath
from dataclasses import dataclass, field
from typing import Any, NoReturn

from srml_pg.errors import did_you_mean
from srml_pg.rules.model import Definition
from srml_pg.rules.reader import read_definition
from srml_pg.server.cancellation import interruptible
from srml_pg.server.database import fetch, query, texts
from srml_pg.server.errors import fail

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
    fail("22023", f'there is no rule set "{name or ""}"' + did_you_mean(name or "", names))


def definition(name: str) -> Definition:
    return parsed(row(name)).definition


def recorded(build: str) -> Any:
    """What a build's names stood for; None if there is no such build."""
    found = fetch("SELECT record::text FROM srml._recorded WHERE build = $1::uuid", [build])
    return json.loads(found[0]) if found else None


def parsed(stored: Stored, earlier: Any = None, *, check: bool = False) -> Parsed:
    """The rule set, read once for each version of it and of what it includes.

    An include stays the row that it was, here or in the `earlier` version's record, so that
    nobody can slip in another under a name that fits better.
    """
    cached = _parsed.get(stored.build)
    if cached and _versions(list(cached.versions)) == cached.versions:
        return cached
    own = recorded(stored.build)
    earlier_includes: dict[str, str] = (own or earlier or {}).get("includes", {})
    includes: dict[str, str] = {}

    def resolve(location: str, base: str | None) -> tuple[str, str]:
        key = json.dumps([base, location])
        names = _candidates(location, base or "")
        if key in earlier_includes:
            names = [earlier_includes[key], *([] if own else names)]
        for name in names:
            for text in fetch("SELECT xsd FROM srml.rulesets WHERE name = $1", [name]):
                includes[key] = name
                return name, text
        raise LookupError(f'srml.rulesets has no row named "{names[0]}"')

    (text,) = fetch("SELECT xsd FROM srml.rulesets WHERE name = $1", [stored.name])
    with interruptible():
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
    sql = f"SELECT name, _build::text FROM srml.rulesets WHERE name IN ({texts(1)})"
    return {r["name"]: r["_build"] for r in query(sql, json.dumps(names))} if names else {}
