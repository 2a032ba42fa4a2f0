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
    Step,
    Target,
    Variable,
    walk,
)

DIVISION = '"/" makes a path; to divide, write "div", as in a div b'
NULL = "there is no NULL; write empty(a) or exists(a) to test for it, and () for no value"
CASE = "for CASE write if (condition) then a else b"

_NO_CLOCK = "rules cannot read the clock, because stored rows would turn invalid with time"
_NO_CAST = "a quoted literal such as '2024-01-31' takes the type of what it meets"
_LIKE = "write starts-with(a, 'x'), ends-with(a, 'x'), contains(a, 'x') or matches(a, 'x', 'i')"

OPERATOR_HINTS = {
    "||": 'write concat(a, b) to join text, or "or" for either condition',
    "&&": 'write "and"',
    "&": 'write "and"',
    "!": "write not(a)",
    "^": "there is no power operator; multiply instead",
    "~": "write matches(a, 'pattern')",
    "::": f"write number(a) or string(a) to convert; {_NO_CAST}",
    "=>": 'write ">="',
    "=<": 'write "<="',
    "#{": "write the path alone here, without #{...}",
    "between": "write a >= 1 and a <= 9",
    "like": _LIKE,
    "ilike": _LIKE,
    "similar": _LIKE,
    "not": "write not(...) around the whole condition, as in not(a = (1, 2))",
    "is": "only IS NULL and IS NOT NULL are understood; for IS DISTINCT FROM, write"
    " not(a = b or empty(a) and empty(b))",
    "idiv": "write floor(a div b)",
    "xor": "write boolean(a) != boolean(b)",
    "eq": 'write "="',
    "ne": 'write "!="',
    "lt": 'write "<"',
    "le": 'write "<="',
    "gt": 'write ">"',
    "ge": 'write ">="',
    "when": CASE,
    "then": "write if (condition) then a else b, with the whole condition in brackets",
    "?": "write if (condition) then a else b",
    "from": "there are no subqueries; follow a path, as in sum(line/amount)",
    "where": "filter a path with brackets, as in line[qty > 1]",
    "\u2018": "write straight quotes",
    "\u201c": "write straight quotes",
}

OPENING_HINTS = {
    "case": CASE,
    "if": OPERATOR_HINTS["then"],
    "select": OPERATOR_HINTS["from"],
    "distinct": "write distinct-values(a)",
    "for": "write path/(expression), as in line/(qty * price)",
    "date": _NO_CAST,
    "timestamp": _NO_CAST,
    "interval": "add a number of days, as in due + 30",
}
"""For a word that reads as a name, where another operand follows it."""

FUNCTION_HINTS = {
    "id": "select by value instead, as in /list/item[@id = current()/@ref]",
    "length": "write string-length(a)",
    "len": "write string-length(a)",
    "char_length": "write string-length(a)",
    "upper": "write upper-case(a)",
    "lower": "write lower-case(a)",
    "trim": "write normalize-space(a)",
    "greatest": "write max((a, b))",
    "least": "write min((a, b))",
    "nullif": "write if (a = b) then () else a",
    "nvl": "write coalesce(a, b)",
    "ifnull": "write coalesce(a, b)",
    "mod": "write a mod b",
    "case": CASE,
    "check": "write the condition alone",
    "cast": _NO_CAST,
    "date": _NO_CAST,
    "datetime": _NO_CAST,
    "decimal": "write number(a); all arithmetic is exact",
    "now": _NO_CLOCK,
    "current-date": _NO_CLOCK,
    "current-datetime": _NO_CLOCK,
    "doc": "rules read no file or URL",
    "document": "rules read no file or URL",
}


def means_division(left: Expr, right: Expr, *, spaced: bool) -> bool:
    """Whether `left/right` is surely, or most likely, a quotient.

    A path starts from nodes, and what follows the slash depends on them. `a / (b + c)` and
    `a / count(b)` are also XPath, but with blanks on both sides they are nearly always SQL.
    """
    if _is_atomic(left.right if isinstance(left, Path) else left) or isinstance(right, Variable):
        return True
    if spaced and not isinstance(right, Step | ContextItem):
        return True
    leaves = Step | ContextItem | Root | Target | Variable | Call
    return not any(isinstance(part, leaves) for part in walk(right))


def _is_atomic(expr: Expr) -> bool:
    if isinstance(expr, Call):
        return expr.name not in ("current", "coalesce") or any(map(_is_atomic, expr.args))
    return isinstance(expr, Number | Literal | Binary | Negate | Quantified)
