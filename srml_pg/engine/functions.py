"""The functions of the language. Adding one takes an entry here and one in the signatures.

`coalesce` is missing because it is lazy: the compiler treats it as it treats `if`.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Decimal
from functools import partial
from typing import Any, Literal, NamedTuple

from srml_pg.engine import aggregates, strings
from srml_pg.engine.decimals import WIDE, ZERO, clamped, round_to
from srml_pg.engine.kinds import MAX_DIGITS, SEVERAL_VALUES, CannotCompute
from srml_pg.engine.scope import Item, as_node
from srml_pg.engine.strings import bounded
from srml_pg.engine.values import Value, as_number, normalize_space

Form = Literal["items", "values", "value", "text", "truth", "string", "number"]
"""How an expression's result is passed: as a sequence; as a sequence of values; as one value or
None; as the spelling of one value, empty for none; or as a condition.

XPath is stricter. There `text` is only for a value that is text already, `string` spells any, and
`number` is a `value` that must be numeric."""


class Function(NamedTuple):
    run: Callable[..., Any]
    takes: tuple[Form, ...]
    """The last also serves any further arguments."""
    gives: Form
    in_context: bool = False
    """`run` first receives the context item and the scope."""


def _numeric(run: Callable[..., Decimal]) -> Function:
    """A function of numbers, which is absent where one of them is."""

    def call(*values: Value | None) -> Decimal | None:
        present = [value for value in values if value is not None]
        return run(*map(as_number, present)) if len(present) == len(values) else None

    return Function(call, ("value",), "value")


def _number(value: Value | None) -> Decimal | None:
    if isinstance(value, bool):
        return Decimal(value)
    return None if value is None else as_number(value)


def _round(number: Decimal, places: Decimal = ZERO) -> Decimal:
    count = clamped(places, 4 * MAX_DIGITS)
    exponent = number.as_tuple().exponent if count > 100 else None
    # Far more places than the number has would only pad it with zeros.
    return number if isinstance(exponent, int) and count >= -exponent else round_to(number, count)


def _naming(spelling: Callable[[str, str, str], str]) -> Function:
    def call(items: Sequence[Item]) -> str:
        if len(items) > 1:
            raise CannotCompute(SEVERAL_VALUES)
        return spelling(*as_node(items[0]).name()) if items else ""

    return Function(call, ("items",), "text")


FUNCTIONS: dict[str, Function] = {
    # The context.
    "position": Function(lambda _, scope: Decimal(scope.place[0]), (), "value", True),
    "last": Function(lambda _, scope: Decimal(scope.place[1]), (), "value", True),
    "current": Function(lambda _, scope: (as_node(scope.current),), (), "items", True),
    # Nodes.
    "name": _naming(lambda _, prefix, local: f"{prefix}:{local}" if prefix else local),
    "local-name": _naming(lambda _, __, local: local),
    "namespace-uri": _naming(lambda namespace, _, __: namespace),
    # Sequences.
    "count": Function(lambda items: Decimal(len(items)), ("items",), "value"),
    "exists": Function(bool, ("items",), "truth"),
    "empty": Function(operator.not_, ("items",), "truth"),
    "sum": Function(aggregates.total, ("values",), "value"),
    "avg": Function(aggregates.average, ("values",), "value"),
    "min": Function(partial(aggregates.extreme, operator.lt), ("values",), "value"),
    "max": Function(partial(aggregates.extreme, operator.gt), ("values",), "value"),
    "distinct-values": Function(aggregates.distinct, ("values",), "values"),
    # Conditions.
    "true": Function(lambda: True, (), "truth"),
    "false": Function(lambda: False, (), "truth"),
    "boolean": Function(bool, ("truth",), "truth"),
    "not": Function(operator.not_, ("truth",), "truth"),
    # Numbers.
    "number": Function(_number, ("value",), "value"),
    "abs": _numeric(Decimal.copy_abs),
    "floor": _numeric(lambda number: number.to_integral_value(ROUND_FLOOR, WIDE)),
    "ceiling": _numeric(lambda number: number.to_integral_value(ROUND_CEILING, WIDE)),
    "round": _numeric(_round),
    # Text.
    "string": Function(str, ("text",), "text"),
    "string-length": Function(lambda text: Decimal(len(text)), ("text",), "value"),
    "concat": Function(strings.concat, ("text",), "text"),
    "contains": Function(operator.contains, ("text",), "truth"),
    "starts-with": Function(str.startswith, ("text",), "truth"),
    "ends-with": Function(str.endswith, ("text",), "truth"),
    "matches": Function(strings.matches, ("text",), "truth"),
    "substring": Function(strings.substring, ("text", "value"), "value"),
    "substring-before": Function(strings.before, ("text",), "text"),
    "substring-after": Function(strings.after, ("text",), "text"),
    "normalize-space": Function(lambda text: normalize_space(bounded(text)), ("text",), "text"),
    "translate": Function(strings.translate, ("text",), "text"),
    "upper-case": Function(lambda text: bounded(bounded(text).upper()), ("text",), "text"),
    "lower-case": Function(lambda text: bounded(bounded(text).lower()), ("text",), "text"),
}
