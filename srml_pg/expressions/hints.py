"""The right spelling for what people bring from SQL, Java and later versions of XPath."""

from __future__ import annotations

from srml_pg.expressions.tree import (
    Binary,
    Call,
    ContextItem,
    Expr,
    Literal,
    Negate,
    Number,
    Path,
    Quantified,
    Root,
    Sql,
    Step,
    Target,
    Variable,
    walk,
)

DIVISION = 'after a name "/" makes a path; to divide, write "div", as in a div b'
NULL = "a comparison with NULL is never true; write IS NULL or IS NOT NULL"

_NO_CLOCK = 'write now() or current_date, in a rule with "on"'

OPERATOR_HINTS = {
    "&&": 'to join conditions write "and"',
    "||": 'to join conditions write "or"',
    "!": "write not(a)",
    "=>": 'write ">="',
    "=<": 'write "<="',
    "#{": "write the path alone here, without #{...}",
    "not": "write not(...) around the whole condition",
    "idiv": "write floor(a div b)",
    "xor": "write boolean(a) != boolean(b)",
    "eq": 'write "="',
    "ne": 'write "!="',
    "lt": 'write "<"',
    "le": 'write "<="',
    "gt": 'write ">"',
    "ge": 'write ">="',
    "then": "write if (condition) then a else b, with the whole condition in brackets",
    ":": "write if (condition) then a else b",
    "from": "there are no subqueries; follow a path, as in sum(line/amount) or //rate[id = 1]",
    "where": "filter a path with brackets, as in line[qty > 1]",
    "order": "an aggregate takes its items in the order of their rows' key",
    "filter": "filter a path with brackets, as in sum(line[qty > 1]/amount)",
    "\u2018": "write straight quotes",
    "\u201c": "write straight quotes",
}

OPENING_HINTS = {
    "if": OPERATOR_HINTS["then"],
    "select": OPERATOR_HINTS["from"],
    "for": "write path/(expression), as in line/(qty * price)",
}
"""For a word that reads as a name, where another operand follows it."""

KEYWORDS = (*OPENING_HINTS, "case", "not")
"""Words that are no type, though quoted text follows them as it does in `date '2024-01-31'`."""

PREFIXES = {
    "e": "write the text without E; a backslash is itself, and a line end is chr(10)",
    "b": "write '101'::varbit",
    "x": "write 'x1f'::varbit",
}
"""For the letters that SQL puts before quoted text."""

REFUSED = {
    "id": "select by value instead, as in /list/item[@id = current()/@ref]",
    "check": "write the condition alone",
    "doc": "rules read no file or URL",
    "document": "rules read no file or URL",
}
"""Functions that are not looked for in the database either."""

FUNCTION_HINTS = REFUSED | {
    "len": "write length(a)",
    "nvl": "write coalesce(a, b)",
    "ifnull": "write coalesce(a, b)",
    "row": "compare the fields one by one, or write (a, b) IS DISTINCT FROM (c, d)",
    "datetime": "a quoted literal such as '2024-01-31' takes the type of what it meets",
    "decimal": "write number(a); all arithmetic is exact",
    "current_timestamp": "write now()::timestamptz(0) for whole seconds",
    "current-date": _NO_CLOCK,
    "current-datetime": _NO_CLOCK,
}


def chained(first: Expr) -> str:
    """For a comparison that follows the comparison `first`."""
    inner = first.right if isinstance(first, Binary) else None
    hint = OPERATOR_HINTS.get(inner.name) if isinstance(inner, Sql) else None
    return f"comparisons do not chain; {hint or 'write a < b and b < c, or add brackets'}"


def may_divide(right: Expr, *, spaced: bool) -> bool:
    """Whether a slash between a path and `right` is more likely to be a quotient than a step.

    What follows the slash in a path depends on the nodes before it. `a / (b + c)` and
    `a / count(b)` are also XPath, but with blanks on both sides they are nearly always SQL.
    """
    if isinstance(right, Sql) and right.form == "cast":
        return may_divide(right.args[0], spaced=spaced)
    if spaced and not isinstance(right, Step | ContextItem):
        return True
    leaves = Step | ContextItem | Root | Target | Variable | Call | Sql
    return not any(isinstance(part, leaves) for part in walk(right))


def is_atomic(expr: Expr) -> bool:
    """Whether it gives values and no nodes, so that no step can follow it."""
    if isinstance(expr, Path):
        return is_atomic(expr.right)
    if isinstance(expr, Call):
        return expr.name not in ("current", "coalesce") or any(map(is_atomic, expr.args))
    return isinstance(expr, Number | Literal | Binary | Negate | Quantified | Sql)
