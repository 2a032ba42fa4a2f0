"""Binds each form of `tree.Sql` to the call that computes it."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from srml_pg.engine.functions import FUNCTIONS
from srml_pg.engine.kinds import Kind
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Expr, Sql
from srml_pg.plan.calls import Calls
from srml_pg.plan.catalog import Unresolved
from srml_pg.plan.doubts import Doubt
from srml_pg.plan.operands import MOMENTS, TEXT, Operand, is_single
from srml_pg.plan.operations import Operations
from srml_pg.plan.pg_types import PgType
from srml_pg.plan.tables import Column

_JSONB = '"pg_catalog"."jsonb"'
_ABOUT_A_ROLE = r"(?i)(?:pg_catalog\.)?(?:pg_has_role|has_(?!column)\w+_privilege)"


def resolve(do: Operations, expr: Sql, typed: Callable[[Expr], Operand]) -> Operand:
    calls = do.calls
    match expr:
        case Sql("keyword", name):
            return calls.keyword(name)
        case Sql("cast", written, (Sql("array", _, items),)) if written.endswith("[]"):
            type, sql = calls.type(written)
            element = calls.types.by_oid[type.element]
            return calls.cast(_array(calls, list(map(typed, items)), element), type, sql)
        case Sql("cast", written, (operand,)):
            return calls.cast(typed(operand), *calls.type(written))
        case Sql("array", _, items):
            return _array(calls, list(map(typed, items)), None)
        case Sql("subscript", _, (base, *places)):
            return subscript(do, typed(base), places, typed)
        case Sql("slice"):
            raise Unresolved("only one array can be sliced")
        case Sql("collate", written, (operand,)):
            return calls.collated(typed(operand), written)
        case Sql("operator", name, (operand,)):
            return calls.operator(name, typed(operand))
        case Sql("operator", name, (left, right)):
            a, b = typed(left), typed(right)
            if name == "||" and not (a.opaque or b.opaque):
                a, b = _as_text(calls, a, b), _as_text(calls, b, a)
            return calls.operator(name, a, b)
    names, values = zip(*map(_named, expr.args), strict=True) if expr.args else ((), ())
    args = list(map(typed, values))
    if re.fullmatch(_ABOUT_A_ROLE, expr.name) and len(args) == 2:
        cause = f"{expr.name}() without a role asks about the table's owner, as whom the rule runs"
        do.doubts.append(Doubt(cause, f"For the writer, write {expr.name}(current_user, ...)."))
    return calls.function(expr.name, args, names)


def has_subscripts(operand: Operand) -> bool:
    return bool(operand.type and takes_subscripts(operand.type) and is_single(operand.expr))


def takes_subscripts(type: Column) -> bool:
    return type.is_array or type.base == _JSONB


def is_subscript(predicate: Expr) -> bool:
    """Whether what stands in square brackets is a value, as against a test of the context item."""
    if isinstance(predicate, tree.Binary) and predicate.op not in tree.ARITHMETIC:
        return False
    function = FUNCTIONS.get(predicate.name) if isinstance(predicate, tree.Call) else None
    if isinstance(predicate, tree.Quantified) or (function and function.gives == "truth"):
        return False
    return not any(
        part in (tree.ContextItem(), tree.Call("position"), tree.Call("last"))
        or (isinstance(part, tree.Step) and isinstance(part.test, tree.KindTest))
        for part in tree.walk(predicate)
    )


def subscript(
    do: Operations, base: Operand, places: Sequence[Expr], typed: Callable[[Expr], Operand]
) -> Operand:
    assert base.type
    calls = do.calls
    type, builder = calls.types.of(base.type), calls.builder(base)

    def index(place: Operand) -> str:
        wanted = "int4" if type.element or place.kind is Kind.NUMBER else "text"
        return calls.converted(builder, place, calls.types.built_in(wanted))

    sql, result = f"({builder.take(base, type)})", calls.types.by_oid.get(type.element, type)
    for place in places:
        if type.element and isinstance(place, Sql) and place.form == "slice":
            bounds = (index(typed(bound)) for bound in place.args)
            sql, result = f"{sql}[{place.name.format(*bounds)}]", type
        else:
            sql += f"[{index(typed(place))}]"
    return builder.finish("[]", sql, result)


def _array(calls: Calls, items: Sequence[Operand], element: PgType | None) -> Operand:
    types, builder = calls.types, calls.builder(*items)
    element = element or types.common([types.of(item.type) for item in items if item.type])
    if element is None:
        raise Unresolved("the elements of an ARRAY have no type in common")
    listed = ", ".join(calls.converted(builder, item, element) for item in items)
    type = types.array_of(element)
    return calls.allowed(builder.finish("ARRAY", f"ARRAY[{listed}]::{type.sql}", type), "ARRAY")


def _as_text(calls: Calls, operand: Operand, other: Operand) -> Operand:
    """PostgreSQL's `||` for other types than text is never IMMUTABLE, whatever the type."""
    if operand.type is None or operand.kind is other.kind is Kind.BOOLEAN:
        return operand
    if operand.kind in MOMENTS:  # As the language spells it, which no setting changes.
        spelled = tree.Call("string", (operand.expr,))
        return Operand(
            tree.If(tree.Call("exists", (operand.expr,)), spelled, tree.Series(())), TEXT
        )
    if operand.kind is Kind.TEXT and not operand.is_enum:
        return operand
    text = calls.types.built_in("text")
    return calls.cast(operand, text, text.sql)


def _named(arg: Expr) -> tuple[str | None, Expr]:
    return (arg.name, arg.args[0]) if isinstance(arg, Sql) and arg.form == "named" else (None, arg)
