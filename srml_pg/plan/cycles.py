"""Recognises the rule that forbids cycles in a tree: `not(id = ancestor::node/id)`."""

from __future__ import annotations

from srml_pg.expressions import tree
from srml_pg.plan.checks import BoundRule, Check, ColumnTest, Hop
from srml_pg.plan.tables import Column

_EXACT = {"int8", "text", "uuid"}
"""Key types whose values are equal for a rule only if they are equal for an index."""


def only_forbids_cycles(check: Check) -> bool:
    """Whether its relatives can make it fail only by putting its row on a cycle.

    A new cycle always passes through a row that was written, and that row's own verdict finds it.
    So the rows below a moved one need be neither locked nor judged.
    """
    if not isinstance(check, BoundRule) or check.on or check.target:
        return False
    first, *others = (instance.expr for instance in check.rule.instances)
    return not others and _says_so(first)


def _says_so(expr: tree.Expr) -> bool:
    match expr:
        case tree.Binary("and", tree.Call("exists", (own,)), rest) if _own_column(own):
            return _says_so(rest)  # This is how NOT IN is read. Its first half needs no relatives.
        case tree.Call("not", (tree.Binary("eq", left, right),)):
            return _is_own_ancestor(left, right) or _is_own_ancestor(right, left)
    return False


def _is_own_ancestor(own: tree.Expr, other: tree.Expr) -> bool:
    match other:
        case tree.Path(
            tree.Step("ancestor", Hop() as hop, ()), tree.Step("attribute", ColumnTest(column), ())
        ):
            return _own_column(own) == column and _tells_rows_apart(column, hop)
    return False


def _own_column(expr: tree.Expr) -> Column | None:
    match expr:
        case tree.Path(tree.Call("current"), step):
            return _own_column(step)
        case tree.Step("attribute", ColumnTest(column), ()):
            return column
    return None


def _tells_rows_apart(column: Column, hop: Hop) -> bool:
    """The rest of the key, such as a tenant, must be one that a row shares with its parent."""
    pairs = zip(hop.link.parent_key, hop.link.child_key, strict=True)
    differing = [key for key, reference in pairs if key != reference]
    return differing == [column] and column.key_type in _EXACT and not column.collated
