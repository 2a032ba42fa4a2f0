"""Refuses comparisons that can be computed, but would not mean what their author takes them to."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions import tree
from srml_pg.plan.checks import ColumnTest
from srml_pg.plan.tables import Column

_AGGREGATES = ("sum", "avg", "min", "max", "count")


def vet(expr: tree.Expr, target: Column | None) -> None:
    """`expr` is bound."""
    for found in tree.walk(expr):
        if isinstance(found, tree.Binary) and found.op in tree.COMPARISONS:
            left, right = (list(_results(side, target)) for side in (found.left, found.right))
            if found.op in ("eq", "ne"):
                _require_labels(left, right)
                _require_labels(right, left)
            else:
                _require_order([*left, *right])
        elif isinstance(found, tree.Call) and found.name in _AGGREGATES:
            items = list(_results(found.args[0], target))
            if found.name in ("min", "max"):
                _require_order(items)
            if isinstance(items[0], Column) and items[0].is_array:
                raise RuleSetError(
                    f'{found.name}() would take the array "{items[0].name}" as one text',
                    hint="Rules cannot look inside an array. A generated column can.",
                )


def _results(expr: tree.Expr, target: Column | None) -> Iterator[Column | str | None]:
    """The columns and the literals that an expression may give as they are; None for the rest."""
    match expr:
        case tree.Step(test=ColumnTest(column)):
            yield column
        case tree.Target():
            yield target
        case tree.Literal(text):
            yield text
        case tree.Path(_, inner) | tree.Filter(inner):
            yield from _results(inner, target)
        case tree.If(_, then, otherwise):
            yield from (*_results(then, target), *_results(otherwise, target))
        case tree.Series(items) | tree.Call("coalesce", items) if items:
            yield from (result for item in items for result in _results(item, target))
        case _:
            yield None


def _require_labels(
    side: Sequence[Column | str | None], other: Sequence[Column | str | None]
) -> None:
    column = side[0]
    if len(side) == 1 and isinstance(column, Column) and column.type.labels is not None:
        for text in other:
            if isinstance(text, str) and text not in column.type.labels:
                cause = f'"{text}" is not a value of the column "{column.name}"'
                raise RuleSetError(cause + did_you_mean(text, column.type.labels))


def _require_order(items: Sequence[Column | str | None]) -> None:
    for column in (item for item in items if isinstance(item, Column)):
        if column.opaque or column.type.labels is not None:
            raise RuleSetError(
                f'rules see "{column.name}" as text, and would order it by its spelling',
                hint="List an enum's values, as in status = ('sent', 'paid'). For another type, "
                f"compare a generated column that is a number, or write string({column.name}).",
            )
