"""Finds the function, operator or cast of PostgreSQL's that a rule means, in the catalog."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from srml_pg.errors import did_you_mean
from srml_pg.expressions.hints import FUNCTION_HINTS, OPERATOR_HINTS
from srml_pg.expressions.lexer import unquote
from srml_pg.expressions.signatures import SIGNATURES
from srml_pg.expressions.sql_types import ALIASES
from srml_pg.expressions.tree import Expr, Literal
from srml_pg.plan import overloads
from srml_pg.plan.catalog import Unresolved
from srml_pg.plan.checks import Routine, SqlCall, Volatility
from srml_pg.plan.doubts import Doubt
from srml_pg.plan.literals import read_literal
from srml_pg.plan.name_resolver import Mapping
from srml_pg.plan.operands import NUMERIC, TEXT, Operand, is_single
from srml_pg.plan.pg_types import PgType
from srml_pg.plan.quoting import identifier, literal
from srml_pg.plan.recipes import RecipeBuilder

_WRITER = "COALESCE(NULLIF(current_setting('role'), 'none')::name, SESSION_USER)"

KEYWORDS = {
    "current_date": ("CURRENT_DATE", "date"),
    "current_time": ("CURRENT_TIME", "timetz"),
    "current_timestamp": ("CURRENT_TIMESTAMP", "timestamptz"),
    "localtime": ("LOCALTIME", "time"),
    "localtimestamp": ("LOCALTIMESTAMP", "timestamp"),
    "current_catalog": ("CURRENT_CATALOG", "name"),
    "session_user": ("SESSION_USER", "name"),
    # A rule runs as the table's owner, so SQL's own CURRENT_USER would name that role.
    "current_user": (_WRITER, "name"),
    "current_role": (_WRITER, "name"),
}
"""The functions that SQL calls without brackets, each with its SQL and its type."""

_VOLATILITIES: dict[str, Volatility] = {"i": "immutable", "s": "stable", "v": "volatile"}
_TYPE = r'(?s)(?:([^".]+)\.)?("(?:[^"]|"")+"|[^"(\[]+)(\([0-9,]+\))?(\[\])?'
_REGEX = r"!?~\*?|regexp_\w+"

_NEEDS_ON = 'Stored rows would turn invalid without a write. A rule with "on" may use it.'
_IN_A_ZONE = (
    "It depends on the writer's time zone. Name one, as in (ts AT TIME ZONE 'UTC')::date,"
    " subtract the two timestamps, add a number of days, as in ts + 30, or cast a date to"
    " timestamp."
)


class Calls:
    """The calls of one rule, which runs as `owner`. Each method raises Unresolved."""

    def __init__(
        self, mapping: Mapping, owner: str, doubts: list[Doubt], *, invariant: bool
    ) -> None:
        self._doubts = doubts
        self.types = mapping.types
        self._mapping = mapping
        self._owner = owner
        self._invariant = invariant
        self._path = ["pg_catalog", *mapping.search_path]

    def read(self, text: str, type: PgType) -> str:
        return read_literal(
            self._mapping.catalog, self.types, text, type, self._mapping.search_path
        )

    def builder(self, *operands: Operand) -> RecipeBuilder:
        return RecipeBuilder(self.types, self.read, operands)

    def keyword(self, name: str) -> Operand:
        builder, (sql, type) = self.builder(), KEYWORDS[name]
        builder.routines.append(Routine("pg_type", type, "stable"))
        return self.allowed(builder.finish(name, sql, self.types.built_in(type)), name)

    def function(
        self, written: str, args: Sequence[Operand], names: Sequence[str | None] = ()
    ) -> Operand:
        schema, _, name = written.rpartition(".")
        schemas = [schema.lower(), schema] if schema else self._path
        routines = self._find("call", name.lower(), schemas) or self._find("call", name, schemas)
        if not routines:
            hint = FUNCTION_HINTS.get(name.lower())
            advice = f"; {hint}" if hint else did_you_mean(written, SIGNATURES)
            raise Unresolved(f'unknown function "{written}"{advice}')
        if routines[0]["schema"] == "pg_catalog" and name.lower() == "timezone" and args[1:]:
            args = [args[0].with_literals(self._zone), *args[1:]]
        return self._apply(f"{written}()", routines, args, names or [None] * len(args))

    def _zone(self, name: str) -> Expr:
        """A writer's settings can give an abbreviation another meaning, but not a region's name."""
        if name.upper() in ("UTC", "GMT", "Z"):
            return Literal("Etc/UTC")
        if self._invariant and name.isalpha() and len(name) <= 5:
            cause = f'the settings of a writer can change what the zone "{name}" means'
            self._doubts.append(Doubt(cause, "Name a region, such as 'America/New_York'."))
        return Literal(name)

    def operator(self, name: str, *operands: Operand, own: bool = False) -> Operand:
        """With `own`, only an operator that comes with the operands' types will do."""
        homes = [self.types.of(each.type).schema for each in operands if each.type]
        schemas = ["pg_catalog", *homes] if own else [*self._path, *homes]
        routines = self._find("operator", name, schemas, pinned=not own)
        return self._apply(name, routines, operands, [None] * len(operands))

    def aggregate(self, name: str, items: Operand) -> Operand:
        """One that comes with the type of `items`."""
        assert items.type
        schemas = ["pg_catalog", self.types.of(items.type).schema]
        routines = [r for r in self._find("call", name, schemas, pinned=False) if r["aggregate"]]
        return self._apply(f"{name}()", routines, [items], [None])

    def type(self, written: str) -> tuple[PgType, str]:
        """The type that a cast names, and its SQL with any modifiers."""
        schema, name, sizes, array = _parts(written)
        sizes = sizes or ("(1)" if name in ("char", "character", "bit") else "")
        name = unquote(name) if name.startswith('"') else ALIASES.get(name, name)
        found = self.types.named(name, [schema] if schema else self._path)
        if found is None or found.sort == "p":
            raise Unresolved(f'there is no type "{written}"')
        sql = found.sql + sizes + array
        if sizes:
            self._mapping.catalog.attempt("SELECT $1::text::regtype::text", sql)
        return self.types.array_of(found) if array else found, sql

    def collated(self, operand: Operand, written: str) -> Operand:
        """`operand COLLATE written`, which computes nothing and tells what meets it how to."""
        type = operand.type or TEXT
        if not self.types.of(type).collatable:
            raise Unresolved(f"{self.types.of(type).label} has no collation")
        schema, name, *_ = _parts(written)
        named = self._mapping.catalog.described(
            "collations.sql", unquote(name) if name.startswith('"') else name
        )
        found = [c for s in ([schema] if schema else self._path) for c in named if c["schema"] == s]
        if not found:
            raise Unresolved(f"there is no collation {written}")
        type = replace(type, collation=found[0]["sql"], collated=True, explicit=True)
        return Operand(operand.expr, type)

    def cast(
        self, operand: Operand, target: PgType, sql: str, *, each_item: bool = False
    ) -> Operand:
        if target.category == "S" and operand.has("float4", "float8", '"pg_catalog"."bytea"'):
            # PostgreSQL calls these casts IMMUTABLE, yet a writer's settings change their text.
            operand = Operand(operand.expr, TEXT)
        elif target.category == "S" and operand.has("date"):
            operand = Operand(operand.expr, TEXT)  # As rules spell it, whatever the DateStyle.
        elif target.category == "N" and operand.has("money"):
            operand = Operand(operand.expr, NUMERIC)
        builder = self.builder(operand)
        value = self.converted(builder, operand, target, each_item=each_item)
        if target.category == "V":  # With no length, a cast to bit keeps only one.
            value = value.removesuffix(f"::{target.sql}")
        result = builder.finish(f"::{target.label}", f"{value}::{sql}", target)
        source = self.types.of(operand.type).label if operand.type else "text"
        return self.allowed(result, f"the cast from {source} to {target.label}")

    def converted(
        self, builder: RecipeBuilder, operand: Operand, target: PgType, *, each_item: bool = False
    ) -> str:
        """SQL for `operand` as a value of `target`."""
        value = builder.take(operand, target, each_item=each_item)
        source = self.types.of(operand.type) if operand.type else target
        return self._convert(builder, value, source, target)

    def _convert(self, builder: RecipeBuilder, value: str, source: PgType, target: PgType) -> str:
        builder.use(target)
        plain = self.types.plain(target)
        self._note_cast(builder, self.types.plain(source), plain)
        if plain.category == "S" and source is not plain and not source.cast_to(plain):
            # Printed by a function, so that a cast which is defined later cannot take its place.
            value = f"CASE WHEN num_nulls({value}) = 0 THEN concat({value}) END"
        return value if source is target else f"{value}::{target.sql}"

    def _note_cast(self, builder: RecipeBuilder, source: PgType, target: PgType) -> None:
        _, method, function = source.cast_to(target) or ("", "", 0)
        if source is target or method == "b":
            return
        if function:
            builder.routines += self._routines(self._described("cast", str(function))[0])
        elif not method and source.element and target.element:
            inner = (self.types.plain(self.types.by_oid[t.element]) for t in (source, target))
            self._note_cast(builder, *inner)
        elif method or "S" in (source.category, target.category):
            # An enum's labels are followed, so they count as fixed.
            marks = [
                "i" if source.labels else source.prints,
                "i" if target.labels else target.reads,
            ]
            volatility, trusted = _VOLATILITIES[max(marks)], target.schema == "pg_catalog"
            builder.routines.append(Routine("pg_type", target.label, volatility, trusted))
        else:
            raise Unresolved(f"{source.label} cannot be cast to {target.label}")

    def _apply(
        self,
        name: str,
        routines: Sequence[dict[str, Any]],
        args: Sequence[Operand],
        names: Sequence[str | None],
    ) -> Operand:
        given = [self.types.of(arg.type) if arg.type else None for arg in args]
        chosen = overloads.best(self.types, routines, given, names)
        if len(chosen) != 1:
            raise _no_overload(name, given, routines, chosen)
        found, builder = chosen[0].found, self.builder(*args)
        builder.routines += self._routines(found)
        values, source = [], None
        for arg, own, parameter, label in zip(
            args, given, chosen[0].parameters, names, strict=True
        ):
            if found["aggregate"] and source and not is_single(arg.expr):
                raise Unresolved(f"only the first argument of {name} can have several values")
            if found["aggregate"] and source is None:
                item, source = builder.take_all(arg, own or parameter)
                value = self._convert(builder, item, own or parameter, parameter)
            else:
                value = self.converted(builder, arg, parameter)
            values.append(f"{identifier(label)} => {value}" if label else value)
        self._check_pattern(found, args)
        schema, listed = identifier(found["schema"]), ", ".join(values)
        if found["operator"]:
            words = [*values[:-1], f"OPERATOR({schema}.{found['name']})", values[-1]]
            sql = f"({' '.join(words)})"
        elif source:
            call = f'{schema}.{identifier(found["name"])}({listed} ORDER BY "#items".place)'
            sql = f"(SELECT {call} FROM {source})"
        else:
            sql = f"{schema}.{identifier(found['name'])}({listed})"
        result = builder.finish(name, sql, chosen[0].result, returns_set=found["returns_set"])
        return self.allowed(result, found["operator"] or found["function"])

    def _check_pattern(self, found: dict[str, Any], args: Sequence[Operand]) -> None:
        """A regular expression is text to PostgreSQL until the first row meets it."""
        on_text = found["schema"] == "pg_catalog" and not any(arg.opaque for arg in args)
        if on_text and re.fullmatch(_REGEX, found["name"]) and len(args) > 1:
            for pattern in args[1].literals:
                self._mapping.catalog.attempt(f"SELECT ('' ~ {literal(pattern)})::text")

    def allowed(self, result: Operand, what: str) -> Operand:
        assert isinstance(result.expr, SqlCall)
        recipe = result.expr.recipe
        if self._invariant and any(r.volatility != "immutable" for r in recipe.routines):
            zoned = "with time zone" in what
            raise Unresolved(
                f'{what} is not IMMUTABLE, which a rule without "on" needs',
                hint=_IN_A_ZONE if zoned else _NEEDS_ON,
            )
        return result

    def _find(
        self, form: str, name: str, schemas: Sequence[str], *, pinned: bool = True
    ) -> list[dict[str, Any]]:
        """In the order of `schemas`. Rules that are bound again keep the user's that they had."""
        return [
            found
            for schema in dict.fromkeys(schemas)
            for found in self._described(form, name)
            if found["schema"] == schema
            and (
                not pinned
                or found["trusted"]
                or self._mapping.allows_routine(found["operator"] or found["function"])
            )
        ]

    def _described(self, form: str, name: str) -> list[dict[str, Any]]:
        return self._mapping.catalog.described("routines.sql", form, name, self._owner)

    def _routines(self, found: dict[str, Any]) -> list[Routine]:
        if not found["permitted"]:
            role, schema = identifier(self._owner), identifier(found["schema"])
            raise Unresolved(
                f"the rule runs as {role}, who may not call {found['function']}",
                hint=f"GRANT USAGE ON SCHEMA {schema} TO {role};"
                f" GRANT EXECUTE ON FUNCTION {found['function']} TO {role};",
            )
        volatility, trusted = _VOLATILITIES[found["volatility"]], found["trusted"]
        listed = [Routine("pg_proc", found["function"], volatility, trusted, found["digest"] or "")]
        if found["operator"]:
            listed.append(Routine("pg_operator", found["operator"], volatility, trusted))
        return listed


def _parts(written: str) -> tuple[str, ...]:
    """The schema, the name, the modifiers and the `[]` of a type or a collation."""
    found = re.fullmatch(_TYPE, written)
    return found.groups("") if found else ("", written, "", "")


def _no_overload(
    name: str,
    given: overloads.Given,
    routines: Sequence[dict[str, Any]],
    chosen: Sequence[overloads.Overload],
) -> Unresolved:
    labels = [type.label if type else "unknown" for type in given]
    is_call = name.endswith("()")
    infix = " ".join([*labels[:-1], name, *labels[-1:]])
    asked = f"{name[:-2]}({', '.join(labels)})" if is_call else infix
    if chosen:
        return Unresolved(f"{asked} is ambiguous", hint="Cast an argument, as in 'a'::text.")
    hint = OPERATOR_HINTS.get(name) if "boolean" in labels else None
    if is_call:
        hint = "there is " + ", ".join(found["function"] for found in routines[:6])
    return Unresolved(
        f"there is no {'function' if is_call else 'operator'} {asked}",
        hint=f"{hint[0].upper()}{hint[1:]}." if hint and routines else None,
    )
