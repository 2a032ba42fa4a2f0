"""Keeps expressions shallow enough for their readers, which recurse."""

from __future__ import annotations

from srml_pg.errors import RuleSetError
from srml_pg.expressions.tree import Expr, operands
from srml_pg.limits import MAX_DEPTH, MAX_TEXT

TOO_DEEP = (
    f"the expression is more than {MAX_DEPTH} levels deep (each operator of a chain is a level); "
    "bracket it into groups, or use a list, as in sum((a, b, c)) or a = (1, 2, 3)"
)


def check_depth(expr: Expr) -> Expr:
    """`expr`, unless it is too deep. Does not recurse, so it is safe on any tree."""
    level, size = [expr], 0
    for _ in range(MAX_DEPTH):
        level = [operand for parent in level for operand in operands(parent)]
        if not level:
            return expr
        # BETWEEN and the like repeat an operand, so a tree can be far larger than its text.
        size += len(level)
        if size > 4 * MAX_TEXT:
            raise RuleSetError(f"the expression has more than {4 * MAX_TEXT:,} parts")
    raise RuleSetError(TOO_DEEP)
