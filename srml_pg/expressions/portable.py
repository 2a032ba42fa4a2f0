"""What a rule with SQL's spellings means where there is no database to ask."""

from __future__ import annotations

import re
from decimal import Decimal

from srml_pg.expressions import tree
from srml_pg.expressions.depth import check_depth
from srml_pg.expressions.targets import with_operands
from srml_pg.expressions.tree import Call, Expr, Literal, Sql

_NOTHING = tree.Series(())


def without_database(expr: Expr) -> Expr:
    """`expr` with `||`, LIKE, `date '...'` and `NEW.a` in the language's own terms."""
    match expr:
        case Sql("operator", "||"):
            parts = tuple(map(without_database, _joined_texts(expr)))
            missing = Call("exists", (tree.Series(tuple(_if_absent(part) for part in parts)),))
            return check_depth(tree.If(missing, _NOTHING, Call("concat", parts)))
        case Sql("operator", "~~" | "!~~" | "~~*" | "!~~*" as name, (text, Literal(pattern))):
            text, flags = without_database(text), "si" if name.endswith("*") else "s"
            test: Expr = Call("matches", (text, Literal(_as_regex(pattern)), Literal(flags)))
            test = Call("not", (test,)) if name.startswith("!") else test
            return check_depth(tree.If(Call("exists", (text,)), test, _NOTHING))
        case Sql("cast", "date", (Literal() as day,)):
            return day
        case tree.Path(left, tree.Step(predicates=()) as step):
            # After a slash NEW.b is only a name, or NEW.a / NEW.b would give b.
            return tree.Path(without_database(left), step)
        case tree.Step("child", tree.NameTest(str(name), None), ()) if name.startswith("NEW."):
            own = tree.Path(Call("current"), tree.Step("child", tree.NameTest(name[4:])))
            return tree.If(Call("exists", (expr,)), expr, own)
    return with_operands(expr, without_database)


def needs_database(expr: Expr) -> Sql | None:
    """The first part of `expr` that only PostgreSQL can compute, if there is one."""
    return next((part for part in tree.walk(expr) if isinstance(part, Sql)), None)


def _joined_texts(expr: Expr) -> list[Expr]:
    if isinstance(expr, Sql) and (expr.form, expr.name) == ("operator", "||"):
        return [part for arg in expr.args for part in _joined_texts(arg)]
    return [expr]


def _if_absent(expr: Expr) -> Expr:
    return tree.If(Call("empty", (expr,)), tree.Number(Decimal(1), "1"), _NOTHING)


def _as_regex(pattern: str) -> str:
    def part(found: re.Match[str]) -> str:
        wild, char = {"%": ".*", "_": "."}.get(found[0]), found[0][-1]
        return wild or ("\\" + char if char in "\\|.?*+(){}-[]^$" else char)

    return "^" + re.sub(r"(?s)\\?.", part, pattern) + "$"
