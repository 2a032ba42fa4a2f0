"""Evaluates one expression. For rules, which run many times, see `engine.judge`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from srml_pg.engine.compiler import Compiler
from srml_pg.engine.nodes import Node
from srml_pg.engine.scope import Item, Scope
from srml_pg.expressions.tree import Expr


def evaluate(
    expr: Expr, node: Node | None, variables: Mapping[str, Sequence[Item]] | None = None
) -> Sequence[Item]:
    """The nodes or values that `expr` gives at `node`, or CannotCompute.

    Without a node, only an expression that reads none can be computed. A variable that is not
    given is absent, and so is the target.
    """
    scope = Scope(node, {})
    scope.variables = variables or {}
    items: Sequence[Item] = Compiler().program(expr, "items")(node, scope)
    return list(items)
