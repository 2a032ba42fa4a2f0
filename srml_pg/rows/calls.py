"""The query by which the evaluator has PostgreSQL compute one call. See `sqlgen.calls`."""

from __future__ import annotations

import json
from collections.abc import Sequence
from decimal import Decimal

from srml_pg.engine.coercion import store
from srml_pg.engine.kinds import SEVERAL_VALUES, CannotCompute, Kind
from srml_pg.engine.values import Moment, Value, spell
from srml_pg.plan.checks import Argument, Recipe
from srml_pg.sqlgen.columns import image


def types(recipe: Recipe) -> dict[str, str]:
    """The fields of the record that `handed` gives. `money` would be read by the locale."""
    listed = (
        "text[]" if each.listed else "numeric" if each.type.base == "money" else each.type.base
        for each in recipe.arguments
    )
    return {f"a{n}": type for n, type in enumerate(listed)} or {"none": "text"}


def handed(recipe: Recipe, args: Sequence[Sequence[Value]]) -> str:
    """The arguments, as a JSON array of one record."""
    fields: dict[str, object] = {}
    for n, (values, wanted) in enumerate(zip(args, recipe.arguments, strict=True)):
        if len(values) > 1 and not wanted.listed:
            raise CannotCompute(SEVERAL_VALUES)
        texts = [_spelled(value, wanted) for value in values]
        fields[f"a{n}"] = texts if wanted.listed else next(iter(texts), None)
    return json.dumps([fields], ensure_ascii=False)


def query(recipe: Recipe, record: str, text_function: str) -> str:
    """Selects each value of the result as text. `record` is the subquery that reads `handed`."""
    columns = ", ".join(f"{a.of(f'k.a{n}')} AS a{n}" for n, a in enumerate(recipe.arguments))
    select = recipe.select(f"(SELECT {columns} FROM {record} AS k OFFSET 0)")
    return f"SELECT ({image(recipe.result, 'c.v', text_function)})::text FROM ({select}) AS c"


def _spelled(value: Value, wanted: Argument) -> str:
    type = wanted.type
    if isinstance(value, Moment) and type.type.kind not in (Kind.TEXT, Kind.UNTYPED):
        return spell(store(value, type.type)).replace("Z", "+00")
    exact = isinstance(value, Decimal) and wanted.exact and type.base == "numeric"
    return format(value, "f") if exact else spell(value)
