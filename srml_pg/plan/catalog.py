"""Reads tables from PostgreSQL's catalog, over any connection."""

from __future__ import annotations

import json
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from srml_pg.engine.kinds import Kind, ValueType
from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.plan.name_matching import FOLDINGS, matching, split_table_name
from srml_pg.plan.quoting import identifier
from srml_pg.plan.tables import Column, ForeignKey, Table

Fetch = Callable[[str, Sequence[str]], Sequence[str]]
"""Runs a query with text parameters `$1`, `$2`... and gives the first column of each row."""

TableName = tuple[str, str]

_RELATIONS = """
SELECT json_build_array(n.nspname, c.relname)::text
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
WHERE c.relkind IN ('r', 'p', 'v', 'm', 'f') AND c.relpersistence <> 't'
  AND n.nspname NOT IN ('pg_catalog', 'information_schema', 'srml')"""

_TEMPORARY = """
SELECT relname::text FROM pg_class
WHERE relnamespace = pg_my_temp_schema() AND relkind IN ('r', 'p')"""

_NOT_TABLES = {"v": "a view", "m": "a materialized view", "f": "a foreign table"}
_INTEGER_BITS = {"int2": 16, "int4": 32, "int8": 64}
_TIMES = {"timestamp": Kind.TIMESTAMP, "timestamptz": Kind.TIMESTAMPTZ, "time": Kind.TIME}
_PLAIN = {
    "float4": ValueType(Kind.NUMBER, float_bits=32),
    "float8": ValueType(Kind.NUMBER, float_bits=64),
    "money": ValueType(Kind.NUMBER, scale=2, precision=18),
    "text": ValueType(Kind.TEXT),
    "name": ValueType(Kind.TEXT),
    "bool": ValueType(Kind.BOOLEAN),
    "uuid": ValueType(Kind.UUID),
    "date": ValueType(Kind.DATE),
}


class Unresolved(RuleSetError):
    """PostgreSQL has nothing that does what a rule asks, or nothing that the rule may use."""


class Unreadable(Unresolved):
    """A literal is no value of the type that it meets."""


class Catalog:
    """The tables of one database. `fetch` must run with `search_path = pg_catalog`."""

    def __init__(self, fetch: Fetch) -> None:
        self._ask = fetch
        self._answers: dict[tuple[str, tuple[str, ...]], list[str]] = {}
        self._tables: dict[TableName, Table] = {}
        self._names: list[TableName] | None = None
        self._by_folding: dict[object, dict[TableName, list[TableName]]] = {}

    @property
    def server_version(self) -> int:
        return int(self._fetch("SELECT current_setting('server_version_num')", ())[0])

    def table(self, schema: str, name: str) -> Table:
        if (schema, name) not in self._tables:
            (found,) = self.described("describe.sql", schema, name)
            self._tables[schema, name] = _table(schema, name, found)
        return self._tables[schema, name]

    def find(self, written: str, search_path: Sequence[str]) -> TableName | None:
        """The table that a rule file means by `written`, if there is one."""
        schema, name = split_table_name(written)
        if schema is not None:
            search_path = matching(schema, ((s, s) for s, _ in self._all()))
            if len(search_path) > 1:
                raise RuleSetError(f'"{schema}" could be schema {" or ".join(search_path)}')
        for fold in FOLDINGS:
            for place in search_path:
                found = self._folded(fold).get((place, fold(name)), [])
                if len(found) > 1:
                    raise RuleSetError(f'"{written}" could be {" or ".join(map(".".join, found))}')
                if found:
                    return found[0]
        return None

    def missing(self, written: str, search_path: Sequence[str]) -> RuleSetError:
        """The error for a name that `find` did not find."""
        schema, name = split_table_name(written)
        if matching(name, ((n, n) for n in self._fetch(_TEMPORARY, ()))):
            return RuleSetError(f'"{written}" is a temporary table, and rules outlast a session')
        bare = schema is None
        names = (n if bare and s in search_path else f"{s}.{n}" for s, n in self._all())
        return RuleSetError(
            f'there is no table "{written}"' + did_you_mean(written, names),
            hint="A rule set that is only for XML documents is stored with enforcement = 'off'.",
        )

    def described(self, query: str, *parameters: str) -> list[Any]:
        """The JSON rows of one of this package's SQL files."""
        return list(map(json.loads, self._fetch(_text(query), parameters)))

    def attempt(self, sql: str, *parameters: str) -> str:
        """The one value of a query. Raises Unreadable if PostgreSQL refuses a value in it."""
        try:
            return self._ask(sql, parameters)[0]
        except Exception as error:
            # Each driver has its own classes of error, and some wrap those of another.
            causes = (error, getattr(error, "orig", None), error.__cause__)
            codes = (getattr(e, name, None) for e in causes for name in ("sqlstate", "pgcode"))
            if not str(next(filter(None, codes), "")).startswith(("22", "42", "3F", "0A")):
                raise
            cause = str(error).partition("\n")[0]
        try:
            self._ask("SELECT ''", ())
        except Exception:  # A client's transaction has failed, so the binding cannot go on.
            raise RuleSetError(cause) from None
        raise Unreadable(cause)

    def is_current(self) -> bool:
        """Whether the database would still answer everything as it did."""
        return all(sorted(self._ask(*asked)) == answer for asked, answer in self._answers.items())

    def _fetch(self, sql: str, parameters: tuple[str, ...]) -> list[str]:
        if (sql, parameters) not in self._answers:
            self._answers[sql, parameters] = sorted(self._ask(sql, parameters))
        return self._answers[sql, parameters]

    def _folded(self, fold: Callable[[str], str]) -> dict[TableName, list[TableName]]:
        if fold not in self._by_folding:
            self._by_folding[fold] = {}
            for schema, name in self._all():
                self._by_folding[fold].setdefault((schema, fold(name)), []).append((schema, name))
        return self._by_folding[fold]

    def _all(self) -> list[TableName]:
        if self._names is None:
            self._names = sorted(tuple(json.loads(row)) for row in self._fetch(_RELATIONS, ()))
        return self._names


@cache
def _text(file: str) -> str:
    return (pkgutil.get_data("srml_pg.plan", file) or b"").decode()


def _table(schema: str, name: str, found: dict[str, Any]) -> Table:
    unique_keys = tuple(map(tuple, found["unique_keys"] or ()))
    return Table(
        schema,
        name,
        owner=found["owner"],
        kind=found["kind"],
        columns=tuple(map(_column, found["columns"])),
        unique_keys=unique_keys,
        key=unique_keys[0] if unique_keys else (),
        indexes=tuple(map(tuple, found["indexes"] or ())),
        foreign_keys=tuple(
            ForeignKey(
                key["name"],
                tuple(own for own, _ in key["pairs"]),
                tuple(key["parent"]),
                tuple(other for _, other in key["pairs"]),
                key["firm"],
                key["validated"],
                key["temporal"],
                key["enforced"],
                key["updates"],
            )
            for key in found["foreign_keys"]
        ),
        referenced_by=tuple(map(tuple, found["referenced_by"])),
        partitions=tuple(map(tuple, found["partitions"])),
        partition_key=tuple(found["partition_key"]),
        persistence=tuple(found["persistence"]),
        cascaded=found["cascaded"],
        utf8=found["utf8"],
        obstacle=_obstacle(found),
    )


def _obstacle(found: dict[str, Any]) -> str | None:
    if found["kind"] in _NOT_TABLES:
        return f"is {_NOT_TABLES[found['kind']]}, whose rows change without firing its triggers"
    if found["is_partition"]:
        return "is a partition; name its partitioned table instead"
    if found["inherits"]:
        return "takes part in table inheritance, which lets writes pass by its triggers"
    if any(kind == "f" for _, _, kind in found["partitions"]):
        return "has a foreign table as a partition, whose rows change without firing triggers"
    return None


def of_type(schema: str, type: str, labels: Sequence[str] | None, modifier: int = -1) -> Column:
    """A nameless column of a type that is no domain."""
    built_in = schema == "pg_catalog"
    known = _value_type(type, modifier) if built_in else None
    if labels is not None:
        known = ValueType(Kind.TEXT, labels=tuple(labels))
    base = type if built_in and known else f"{identifier(schema)}.{identifier(type)}"
    return Column("", known or ValueType(Kind.TEXT), base, opaque=known is None)


def _column(found: dict[str, Any]) -> Column:
    typed = of_type(found["schema"], found["type"], found["labels"], found["modifier"])
    locale, is_default, places = found["money"] or (None, True, None)
    if typed.base == "money":
        typed = replace(typed, type=replace(typed.type, scale=places))
    return replace(
        typed,
        name=found["name"],
        not_null=found["not_null"],
        collation=found["collation"],
        collated=found["collated"],
        locale=locale,
        locale_is_default=is_default,
        equals=found["equals"] or "=",
        generated=found["generated"],
        inputs=tuple(found["inputs"]),
        virtual=found["virtual"],
        is_array=found["is_array"],
        domain=found["domain"],
        default=found["default"],
        sortable=not typed.opaque or found["sortable"],
    )


def _value_type(name: str, modifier: int) -> ValueType | None:
    if name in _INTEGER_BITS:
        half = 1 << (_INTEGER_BITS[name] - 1)
        return ValueType(Kind.NUMBER, scale=0, bounds=(-half, half - 1))
    if name == "numeric":
        if modifier < 0:
            return ValueType(Kind.NUMBER)
        # As numeric.c packs it: after a 4-byte header, the precision, then an 11-bit signed scale.
        packed = modifier - 4
        return ValueType(Kind.NUMBER, precision=packed >> 16, scale=((packed & 2047) ^ 1024) - 1024)
    if name in ("varchar", "bpchar"):
        length = modifier - 4 if modifier >= 0 else None
        return ValueType(Kind.TEXT, length=length, padded=name == "bpchar")
    if name in _TIMES:
        return ValueType(_TIMES[name], scale=modifier if modifier >= 0 else None)
    return _PLAIN.get(name)
