"""How large a rule set may be. Whatever is past a limit is refused at load."""

from __future__ import annotations

from srml_pg.language.errors import RuleSetError
from srml_pg.language.tree import Expr, operands

MAX_BYTES = 32 * 1024 * 1024
"""A rule file together with all that it includes."""
MAX_FILES = 1_000
MAX_RULES = 10_000
MAX_RULE_TEXT = 2_000_000
"""Characters of expressions, messages and names in a whole rule set."""
MAX_NAME = 1_000
"""Characters in an id, a root or a target."""
MAX_TEXT = 100_000
"""Characters in one expression, message or `data`."""
MAX_DEPTH = 128
"""Levels in an expression, or in an XSD type. Their readers recurse, on Python's 1,000 frames."""
MAX_PARTICLES = 5_000
"""Parts of one XSD type, once its groups and base types are written out."""
MAX_OPTIONAL = 500
"""Optional children in the sequences of one XSD type. libxml2's time grows with their cube."""

TOO_DEEP = (
    f"the expression is more than {MAX_DEPTH} levels deep (each operator of a chain is a level); "
    "bracket it into groups, or use a list, as in sum((a, b, c)) or a = (1, 2, 3)"
)


def check_depth(expr: Expr) -> Expr:
    """`expr`, unless it is too deep. Does not recurse, so it is safe on any tree."""
    level = [expr]
    for _ in range(MAX_DEPTH):
        level = [operand for parent in level for operand in operands(parent)]
        if not level:
            return expr
    raise RuleSetError(TOO_DEEP)
