"""PostgreSQL's types, and which of them turn into which."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from srml_pg.plan.catalog import Catalog, Unresolved, of_type
from srml_pg.plan.quoting import identifier
from srml_pg.plan.tables import Column


@dataclass(eq=False)
class PgType:
    """A row of `types.sql`. Other types are given by oid, and 0 is none."""

    oid: int
    schema: str
    name: str
    label: str
    """As PostgreSQL prints it."""
    sort: str
    """`pg_type.typtype`."""
    category: str
    preferred: bool
    collatable: bool
    base: int
    array: int
    element: int
    subtype: int
    multirange: int
    range: int
    reads: str
    """The volatility of its input function."""
    prints: str
    labels: list[str] | None
    casts: list[Any] = field(repr=False)

    @property
    def sql(self) -> str:
        return f"{identifier(self.schema)}.{identifier(self.name)}"

    @property
    def column(self) -> Column:
        """How rules see a value of this type, which is no domain."""
        return replace(of_type(self.schema, self.name, self.labels), is_array=bool(self.element))

    def cast_to(self, other: PgType) -> tuple[str, str, int] | None:
        """The context, the method and the function in `pg_cast`."""
        return next((tuple(cast) for to, *cast in self.casts if to == other.oid), None)


class Types:
    def __init__(self, catalog: Catalog) -> None:
        listed = [PgType(**found) for found in catalog.described("types.sql")]
        self.by_oid = {type.oid: type for type in listed}
        self.by_sql = {type.sql: type for type in listed}

    def built_in(self, name: str) -> PgType:
        return self.by_sql[f'"pg_catalog".{identifier(name)}']

    def of(self, column: Column) -> PgType:
        return self.by_sql.get(column.base) or self.built_in(column.base)

    def named(self, name: str, schemas: Iterable[str]) -> PgType | None:
        found = (self.by_sql.get(f"{identifier(s)}.{identifier(name)}") for s in schemas)
        return next(filter(None, found), None)

    def plain(self, type: PgType) -> PgType:
        """The type under any domains."""
        return self.plain(self.by_oid[type.base]) if type.base else type

    def array_of(self, type: PgType) -> PgType:
        if type.element:
            return type
        if type.array not in self.by_oid:
            raise Unresolved(f"there are no arrays of {type.label}")
        return self.by_oid[type.array]

    def within(self, type: PgType) -> list[PgType]:
        """The type, and those that its values are made of. A row's fields are not looked into."""
        inner = self.by_oid.get(type.base or type.element or type.subtype or type.range)
        return [type, *(self.within(inner) if inner else ())]

    def runs_no_check(self, type: PgType) -> bool:
        """Whether reading a value cannot set off a user's code, as a domain's CHECK may."""
        return all(
            each.sort in ("b", "e") or each.schema == "pg_catalog" for each in self.within(type)
        )

    def coerces(self, source: PgType, target: PgType) -> bool:
        """Whether PostgreSQL turns one into the other unasked."""
        source, target = self.plain(source), self.plain(target)
        if source is target or (target.name, source.sort) == ("record", "c"):
            return True
        if cast := source.cast_to(target):
            return cast[0] == "i"
        elements = self.by_oid.get(source.element), self.by_oid.get(target.element)
        return bool(elements[0] and elements[1] and self.coerces(elements[0], elements[1]))

    def common(self, types: Sequence[PgType]) -> PgType | None:
        """The type that all can be turned into, chosen as for a UNION. Text, for none."""
        chosen = types[0] if types else self.built_in("text")
        for other in types:
            wider = self.coerces(chosen, other) and not self.coerces(other, chosen)
            if wider and not chosen.preferred:
                chosen = other
        fits = all(t.category == chosen.category and self.coerces(t, chosen) for t in types)
        return chosen if fits else None
