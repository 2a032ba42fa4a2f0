"""Decides whether the language's own operator, or PostgreSQL's, applies to typed operands.

Numbers, text, booleans and dates are the language's. Any other type is PostgreSQL's, and where
PostgreSQL has no such operator for it either, its values are still compared as the text they print.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

from srml_pg.engine.kinds import CannotCompute, Kind
from srml_pg.engine.values import parse, try_number
from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions import tree
from srml_pg.plan.calls import Calls
from srml_pg.plan.catalog import Unreadable, Unresolved
from srml_pg.plan.checks import SqlCall
from srml_pg.plan.doubts import Doubt
from srml_pg.plan.operands import (
    BOOLEAN,
    INTEGER,
    INTERVAL,
    MOMENTS,
    NUMERIC,
    WHOLE,
    Operand,
    common,
    computed,
    is_single,
)
from srml_pg.plan.recipes import ITEM
from srml_pg.plan.tables import Column

SIGNS = {
    **{"eq": "=", "ne": "<>", "lt": "<", "le": "<=", "gt": ">", "ge": ">="},
    **{"add": "+", "sub": "-", "mul": "*", "div": "/", "mod": "%"},
}

_DURATION = r"(?i)\s*(?:-?P[0-9T].*|-?[0-9]+:[0-9:.]+|@?\s*[-+]?[0-9.]+\s*[a-z]+(?:[\s,].*)?)\s*"
_TEXTS = (Kind.TEXT, Kind.UNTYPED)
_WHOLE_QUOTIENT = Doubt(
    'between whole numbers "/" drops the remainder in SQL, and keeps it in a document',
    "Write a div b to keep it, or div(a, b) to drop it.",
    fatal=True,
)


def is_duration(operand: Operand) -> bool:
    """Whether it is an interval, or a literal that is written like one."""
    if operand.type:
        return operand.has(INTERVAL.base)
    return any(re.fullmatch(_DURATION, text) for text in operand.literals)


class Operations:
    """Those of one rule. What is wrong with a spelling that has always loaded goes to `doubts`."""

    def __init__(self, calls: Callable[[list[Doubt]], Calls]) -> None:
        self.doubts: list[Doubt] = []
        self._calls = calls

    @cached_property
    def calls(self) -> Calls:
        """Made when first needed, since most rules never ask for the catalog's types."""
        return self._calls(self.doubts)

    def comparison(self, expr: tree.Binary, left: Operand, right: Operand) -> Operand:
        ordering = expr.op not in ("eq", "ne")
        collated = (left.collated or right.collated) and {left.kind, right.kind} <= {*_TEXTS}
        enums = ordering and (left.is_enum or right.is_enum)
        if left.opaque or right.opaque or collated or enums:
            sign = "<@" if expr.spelling == "<@" and not is_duration(left) else SIGNS[expr.op]
            try:
                return self._any_pair(sign, left, right)
            except Unresolved as error:
                if ordering:
                    self.doubts.append(Doubt(error.cause, error.hint, fatal=True))
                else:
                    self._compared_as_text(error, left, right)
        else:
            left, right = self._in_one_zone(left, right)
            left, right = self.readable(left, right.type), self.readable(right, left.type)
            self._require_alike(left, right)
        return Operand(replace(expr, left=left.expr, right=right.expr), BOOLEAN)

    def arithmetic(
        self, expr: tree.Binary, left: Operand, right: Operand, *, intervals: bool
    ) -> Operand:
        left, right = self._in_one_zone(left, right)
        own = Operand(
            replace(expr, left=left.expr, right=right.expr), _result(expr.op, left, right)
        )
        moments = [each.kind for each in (left, right) if each.kind in (*MOMENTS, Kind.TIME)]
        difference = expr.op == "sub" and len(moments) == 2 and set(moments) != {Kind.DATE}
        foreign = left.opaque or right.opaque or Kind.TIME in moments
        if set(moments) - {Kind.TIME} and any(map(is_duration, (left, right))):
            foreign = True
            left, right = (a if a.type else replace(a, type=INTERVAL) for a in (left, right))
        if not (foreign or (difference and intervals)):
            for one, other in ((left, right), (right, left)):
                dated = other.kind in MOMENTS and expr.op == "sub"
                if not (dated and all(try_number(text) is None for text in one.literals)):
                    other = Operand(other.expr, NUMERIC)
                self.readable(one, other.type)
            if expr.spelling == "/" and all(a.has(*WHOLE) or not a.type for a in (left, right)):
                self.doubts.append(_WHOLE_QUOTIENT)
            return own
        try:
            return self.calls.operator(SIGNS[expr.op], left, right, own=True)
        except Unresolved as error:
            hopeless = bool(moments) or any(map(is_duration, (left, right)))
            self.doubts.append(Doubt(error.cause, error.hint, fatal=hopeless))
            return own

    def negation(self, operand: Operand) -> Operand:
        if operand.has(INTERVAL.base):
            return self.calls.function("pg_catalog.interval_um", [operand])
        type = computed(operand.type) if operand.has(*WHOLE) else NUMERIC
        return Operand(tree.Negate(operand.expr), type)

    def with_zeros(self, handed: Operand) -> Operand:
        """What is handed to PostgreSQL. There `round(1.5, 2)` is 1.50, which shows in its text."""
        match handed.expr:
            case tree.Call("round", (_, tree.Number(value, text) as places)) if (
                text.isdigit() and value < 1000
            ):
                return self.calls.function("pg_catalog.round", [handed, Operand(places, INTEGER)])
        return handed

    def aggregate(self, name: str, items: Operand) -> Operand | None:
        """PostgreSQL's, where the language's own would not know the type."""
        if items.type and items.type.is_array and items.type.name and name != "distinct-values":
            raise RuleSetError(
                f'{name}() would take the array "{items.type.name}" as one value',
                hint=f"Write {name}(unnest({items.type.name})).",
            )
        ordering = name in ("min", "max")
        if name == "count" or not (items.opaque or items.collated or (ordering and items.is_enum)):
            return None
        try:
            if name == "distinct-values":
                return self._distinct(items)
            found = self.calls.aggregate(name, items)
        except Unresolved as error:
            if ordering:
                self.doubts.append(Doubt(error.cause, error.hint, fatal=True))
            return None
        if name == "sum" and found.has(INTERVAL.base):
            return replace(found, expr=tree.Call("coalesce", (found.expr, tree.Literal("PT0S"))))
        return found

    def alike(self, operands: Sequence[Operand]) -> list[Operand]:
        """The items of a list or a choice, with literals spelled as the others' type prints."""
        type = common(operands)
        if not (type and type.opaque):
            return list(operands)
        try:
            return [self._spelled(operand, type) for operand in operands]
        except Unreadable:
            return list(operands)  # As in coalesce(doc, 'none') in a message.

    def stored(self, value: Operand, target: Column, *, corrects: bool) -> Operand:
        """The value that a target is compared with."""
        kinds = {value.kind, target.type.kind}
        if _mixes_zones(kinds) and _reads_clock(value):
            type = self.calls.types.of(target)
            return self.calls.cast(value, type, type.sql)
        if not target.opaque:
            return self.readable(value, target)
        try:
            value = self._spelled(value, target)
            typed = bool(value.literals) or value.has(target.base)
            if corrects and not typed:
                self._warn_of_respelling(value, target)
            if corrects or not typed:
                return value
            # A target that PostgreSQL finds equal holds, however it is spelled.
            found = Operand(tree.Target(), target)
            equal = self.calls.operator("=", found, replace(value, type=target), own=True)
        except Unresolved as error:
            if isinstance(error, Unreadable):
                self.doubts.append(Doubt(error.cause, error.hint, fatal=True))
            return value
        return replace(value, expr=tree.If(equal.expr, found.expr, value.expr))

    def _warn_of_respelling(self, value: Operand, target: Column) -> None:
        type = self.calls.types.of(target)
        if value.kind is Kind.TEXT and not value.opaque and type.category != "S":
            cause = f"a write is refused unless this text is just how {type.label} prints its value"
            self.doubts.append(Doubt(cause, f"Compute a value of the type {type.label}."))

    def _in_one_zone(self, left: Operand, right: Operand) -> tuple[Operand, Operand]:
        """Beside the clock, a time without a zone is in the writer's, as its DEFAULT now() was."""
        if not (_mixes_zones({left.kind, right.kind}) and any(map(_reads_clock, (left, right)))):
            return left, right
        zoned = self.calls.types.built_in("timestamptz")

        def converted(each: Operand) -> Operand:
            if each.kind in (Kind.TIMESTAMPTZ, Kind.TIME):
                return each
            return self.calls.cast(each, zoned, zoned.sql, each_item=not is_single(each.expr))

        return converted(left), converted(right)

    def _any_pair(self, sign: str, left: Operand, right: Operand) -> Operand:
        """A comparison holds if it holds for any two items."""
        left, right = (
            replace(a, type=a.type or computed(b.type)) for a, b in ((left, right), (right, left))
        )
        sides = {"#left": left, "#right": right}
        items = [
            side if is_single(side.expr) else replace(side, expr=tree.Variable(name))
            for name, side in sides.items()
        ]
        test: tree.Expr = tree.Call("boolean", (self.calls.operator(sign, *items, own=True).expr,))
        for name, side in reversed(sides.items()):
            if side.type and not is_single(side.expr):
                test = tree.Quantified(False, name, self._spelled(side, side.type).expr, test)
        return Operand(test, BOOLEAN)

    def _distinct(self, items: Operand) -> Operand | None:
        assert items.type
        if not items.type.sortable:
            return None
        type, builder = self.calls.types.of(items.type), self.calls.builder(items)
        item, source = builder.take_all(items, type)
        firsts = f"SELECT DISTINCT ON ({item}) * FROM {source} ORDER BY {item}, place"
        sql = f'unnest(ARRAY(SELECT {ITEM} FROM ({firsts}) "#items" ORDER BY place))::{type.sql}'
        return builder.finish("distinct-values()", sql, type, returns_set=True)

    def _spelled(self, operand: Operand, type: Column) -> Operand:
        def read(text: str) -> tree.Expr:
            return tree.Literal(self.calls.read(text, self.calls.types.of(type)))

        return operand.with_literals(read)

    def _compared_as_text(self, error: Unresolved, left: Operand, right: Operand) -> None:
        arrays = [each.type for each in (left, right) if each.type and each.type.is_array]
        texts = [*left.literals, *right.literals]
        if len(arrays) == 1 and not any(text.lstrip().startswith(("{", "[")) for text in texts):
            name = arrays[0].name or "array"
            cause = f'"{name}" is compared as one text, and not element by element'
            self.doubts.append(Doubt(cause, f"Write value = ANY({name})."))
        elif isinstance(error, Unreadable):
            self.doubts.append(Doubt(error.cause, error.hint, fatal=True))
        else:
            cause = f"{error.cause}, so the two are compared as text"
            self.doubts.append(Doubt(cause, "Cast one side, or write string(a) to mean that."))

    def readable(self, operand: Operand, type: Column | None) -> Operand:
        """`operand`, once each of its literals has been tried as a value of `type`."""
        if type is None:
            return operand
        kind, labels = type.type.kind, type.type.labels

        def read(text: str) -> tree.Expr:
            if labels is not None and text not in labels:
                cause = f'"{text}" is not a value of the column "{type.name}"'
                named = Doubt(cause + did_you_mean(text, labels), fatal=True)
                self.doubts += [named] if type.name else []
            try:
                parse(text, kind)
            except CannotCompute:
                if kind is Kind.BOOLEAN and (word := text.strip().lower()) in _BOOLEANS:
                    return tree.Literal(_BOOLEANS[word])
                self.doubts.append(_never_read(text, kind))
            return tree.Literal(text)

        return operand.with_literals(read)

    def _require_alike(self, left: Operand, right: Operand) -> None:
        kinds = {left.kind, right.kind}
        mixes = ({*_TEXTS, Kind.NUMBER}, {*_TEXTS, Kind.UUID}, set(MOMENTS))
        if len(kinds) == 1 or Kind.UNTYPED in kinds or any(kinds <= each for each in mixes):
            return
        numbers = [side.expr for side in (left, right) if isinstance(side.expr, tree.Number)]
        if Kind.BOOLEAN in kinds and numbers and numbers[0].value in (0, 1):
            return
        hint = "Cast one side."
        if Kind.NUMBER in kinds and kinds.intersection(MOMENTS):
            hint = "A date is written in quotes, as in '2024-01-31'."
        cause = f"a {left.kind} cannot be compared with a {right.kind}"
        self.doubts.append(Doubt(cause, hint, fatal=True))


_BOOLEANS = {
    **dict.fromkeys(("t", "true", "y", "yes", "on"), "true"),
    **dict.fromkeys(("f", "false", "n", "no", "off"), "false"),
}


def _mixes_zones(kinds: set[Kind]) -> bool:
    return len(kinds) == 2 and Kind.TIMESTAMPTZ in kinds and kinds <= {*MOMENTS, Kind.TIME}


def _reads_clock(operand: Operand) -> bool:
    recipes = (part.recipe for part in tree.walk(operand.expr) if isinstance(part, SqlCall))
    return any(each.volatility != "immutable" for recipe in recipes for each in recipe.routines)


def _never_read(text: str, kind: Kind) -> Doubt:
    hint = None
    if kind in MOMENTS:
        hint = "Write it as '2024-01-31'. For the clock, write now() or current_date with \"on\"."
    elif re.fullmatch(_DURATION, text):
        hint = "Two dates subtract to a number of days."
    return Doubt(f"{text!r} cannot be read as a {kind}", hint, fatal=True)


def _result(op: str, left: Operand, right: Operand) -> Column | None:
    """The type of the language's own arithmetic."""
    moments = [each.type for each in (left, right) if each.type and each.kind in MOMENTS]
    dated = any(try_number(text) is None for text in (*left.literals, *right.literals))
    if len(moments) == 1 and (Kind.TEXT in (left.kind, right.kind)):
        return None  # The text may be a date or a number of days.
    if len(moments) == 1 and not dated:
        return computed(moments[0])
    if moments:
        return INTEGER if all(type.base == "date" for type in moments) else NUMERIC
    return (
        common([left, right]) if op != "div" and left.has(*WHOLE) and right.has(*WHOLE) else NUMERIC
    )
