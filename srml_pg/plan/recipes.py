"""Gathers the arguments of one call to PostgreSQL, and what the call depends on."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from srml_pg.expressions import tree
from srml_pg.plan.catalog import Unresolved
from srml_pg.plan.checks import Argument, Recipe, Routine, SqlCall, argument
from srml_pg.plan.operands import TEXT, Operand, collated_like, is_exact
from srml_pg.plan.pg_types import PgType, Types
from srml_pg.plan.quoting import literal

ITEM = '"#items".item'
"""An item of a listed argument, as text."""

_DEFAULT = '"pg_catalog"."default"'


class RecipeBuilder:
    def __init__(
        self, types: Types, read: Callable[[str, PgType], str], operands: Sequence[Operand]
    ) -> None:
        """An operand that is compared by its collation decides for the whole call. Without one,
        the first column with a collation of its own does."""
        self.routines: list[Routine] = []
        self._types = types
        self._read = read
        self._args: list[tree.Expr] = []
        self._arguments: list[Argument] = []
        self._items = ""
        self._operands = operands
        self._collation = collated_like(TEXT, operands).collation

    def take(self, operand: Operand, type: PgType, *, each_item: bool = False) -> str:
        """SQL for `operand` as a value of its own type, or of `type` if it has none.

        As in SQL, a call on what a set-returning function gives is made for each item.
        """
        expr, type = operand.expr, self._types.of(operand.type) if operand.type else type
        self.use(type)
        if each_item or (isinstance(expr, SqlCall) and expr.recipe.returns_set):
            if self._items:
                hint = "Write every $x in a satisfies ..., or some."
                raise Unresolved("a call can be given only one set", hint=hint)
            item, self._items = self.take_all(operand, type)
            return item
        if isinstance(expr, tree.Literal):
            text = self._read(expr.text, type)
            if type.name == "regclass":
                self.routines.append(Routine("pg_class", text, "immutable"))
            return self._collated(f"{literal(text)}::{type.sql}", operand, type)
        if isinstance(expr, tree.Number):
            return f"{literal(format(expr.value, 'f'))}::{type.sql}"
        if expr == tree.Series(()):
            return f"NULL::{type.sql}"
        return self._collated(self._add(operand, type, listed=False), operand, type)

    def take_all(self, operand: Operand, type: PgType) -> tuple[str, str]:
        """SQL for each item of a sequence, and the FROM item that gives them with their `place`."""
        self.use(type)
        if type.labels is not None:  # A user can define the cast from text to an enum.
            self.routines.append(Routine("pg_type", type.label, "immutable", trusted=False))
        source = (
            f'unnest({self._add(operand, type, listed=True)}) WITH ORDINALITY "#items"(item, place)'
        )
        return self._collated(f"{ITEM}::{type.sql}", operand, type), source

    def use(self, type: PgType) -> None:
        if type.schema != "pg_catalog":
            inner = self._types.within(type)[1:]
            trusted = self._types.runs_no_check(type) and all(t.sort == "b" for t in inner)
            self.routines.append(Routine("pg_type", type.label, "immutable", trusted))

    def finish(self, name: str, sql: str, result: PgType, *, returns_set: bool = False) -> Operand:
        result = self._types.plain(result)
        if result.sort == "p":
            raise Unresolved(f"{name} gives {result.label}, which is no value that a rule can use")
        self.use(result)
        column = replace(result.column, collation=None)
        if result.collatable:
            column = collated_like(replace(column, collation=self._collation), self._operands)
        routines = tuple(dict.fromkeys(self.routines)) or (
            Routine("pg_type", result.label, "immutable"),
        )
        many = returns_set or bool(self._items)
        recipe = Recipe(sql, tuple(self._arguments), column, routines, many, self._items)
        return Operand(SqlCall("call", name, tuple(self._args), recipe=recipe), column)

    def _add(self, operand: Operand, type: PgType, *, listed: bool) -> str:
        type = self._types.plain(type)
        operand = operand.with_literals(lambda text: tree.Literal(self._read(text, type)))
        self._args.append(operand.expr)
        # The collation that generated SQL compares texts by must not come along.
        column = replace(type.column, collation=_DEFAULT if type.collatable else None)
        self._arguments.append(Argument(column, is_exact(operand.expr), listed))
        return argument(len(self._args) - 1)

    def _collated(self, sql: str, operand: Operand, type: PgType) -> str:
        if not (type.collatable and operand.type and operand.type.collation):
            return sql
        self._collation = self._collation or operand.type.collation
        if not self._collation.startswith("pg_catalog."):
            self.routines.append(Routine("pg_collation", self._collation, "immutable"))
        return f"({sql} COLLATE {self._collation})"
