"""A bound expression with the type that PostgreSQL would give its items."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from srml_pg.engine.kinds import Kind
from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Expr
from srml_pg.plan.catalog import of_type
from srml_pg.plan.checks import SqlCall
from srml_pg.plan.tables import Column

BOOLEAN, TEXT, INTEGER, BIGINT, NUMERIC, INTERVAL = (
    of_type("pg_catalog", name, None)
    for name in ("bool", "text", "int4", "int8", "numeric", "interval")
)
MIXED = replace(TEXT, type=replace(TEXT.type, kind=Kind.UNTYPED))
"""The type of items that have none in common. They are handed to PostgreSQL as text."""

WHOLE = ("int2", "int4", "int8")
MOMENTS = (Kind.DATE, Kind.TIMESTAMP, Kind.TIMESTAMPTZ)


@dataclass(frozen=True)
class Operand:
    expr: Expr
    type: Column | None = None
    """A column of that type, which has a name if the items are that column's own values.

    None for quoted literals, for rows and for nothing at all.
    """

    @property
    def kind(self) -> Kind:
        return self.type.type.kind if self.type else Kind.UNTYPED

    @property
    def opaque(self) -> bool:
        return bool(self.type and self.type.opaque)

    @property
    def collated(self) -> bool:
        return bool(self.type and self.type.collated)

    @property
    def is_enum(self) -> bool:
        return bool(self.type and self.type.type.labels is not None)

    def has(self, *bases: str) -> bool:
        return bool(self.type and self.type.base in bases)

    @property
    def literals(self) -> list[str]:
        """The quoted literals that it may give as they are."""
        return [part.text for part in _results(self.expr) if isinstance(part, tree.Literal)]

    def with_literals(self, change: Callable[[str], Expr]) -> Operand:
        return replace(self, expr=_with_literals(self.expr, change))


def computed(type: Column | None) -> Column | None:
    return type and replace(type, name="", not_null=False)


def collated_like(type: Column, operands: Sequence[Operand]) -> Column:
    """`type`, under the collation that rules compare `operands` by, if they have one."""
    types = [operand.type for operand in operands if operand.type and operand.collated]
    if not types:
        return type
    if len({each.collation for each in types if each.explicit}) > 1:
        raise RuleSetError("two different collations are named with COLLATE", hint="Name one.")
    chosen = max(types, key=lambda each: each.explicit)
    return replace(type, collation=chosen.collation, collated=True, explicit=chosen.explicit)


def common(operands: Sequence[Operand]) -> Column | None:
    """The type of a list of these, or of a choice among them."""
    types = [operand.type for operand in operands if operand.type]
    bases, kinds = {type.base for type in types}, {type.type.kind for type in types}
    if kinds == {Kind.TEXT} and any(type.collated for type in types):
        return collated_like(TEXT, operands)
    if len(bases) < 2:
        return MIXED if MIXED in types else computed(types[0]) if types else None
    if kinds == {Kind.NUMBER}:
        return NUMERIC if bases.difference(WHOLE) else BIGINT if "int8" in bases else INTEGER
    if kinds == {Kind.TEXT}:
        return TEXT
    if kinds.issubset(MOMENTS):
        return computed(max(types, key=lambda type: MOMENTS.index(type.type.kind)))
    return MIXED


def is_single(expr: Expr) -> bool:
    """Whether it is sure to give at most one item."""
    match expr:
        case tree.Step(axis):
            return axis in ("attribute", "parent")
        case tree.Path(left, right) | tree.If(_, left, right):
            return is_single(left) and is_single(right)
        case tree.Series(items):
            return not items
        case tree.Call("coalesce", args):
            return all(map(is_single, args))
        case tree.Filter(base):
            return is_single(base)
        case SqlCall():
            return not expr.recipe.returns_set
    return not isinstance(expr, tree.Union) and getattr(expr, "name", "") != "distinct-values"


def is_exact(expr: Expr) -> bool:
    """Whether a number comes as a column or PostgreSQL gave it, with its trailing zeros."""
    match expr:
        case tree.Path(_, inner) | tree.Filter(inner):
            return is_exact(inner)
    return isinstance(expr, tree.Step | tree.Target | SqlCall)


def _results(expr: Expr) -> Iterator[Expr]:
    match expr:
        case tree.If(_, then, otherwise):
            yield from (*_results(then), *_results(otherwise))
        case tree.Series(items) | tree.Call("coalesce", items):
            yield from (result for item in items for result in _results(item))
        case _:
            yield expr


def _with_literals(expr: Expr, change: Callable[[str], Expr]) -> Expr:
    match expr:
        case tree.Literal(text):
            return change(text)
        case tree.If(condition, then, otherwise):
            return tree.If(condition, *(_with_literals(e, change) for e in (then, otherwise)))
        case tree.Series(items):
            return tree.Series(tuple(_with_literals(item, change) for item in items))
        case tree.Call("coalesce", args):
            return tree.Call("coalesce", tuple(_with_literals(arg, change) for arg in args))
    return expr
