"""Finds spellings that mean one thing in a rule, and another to a reader who knows SQL."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from srml_pg.engine.common_subexpressions import reads_context
from srml_pg.engine.kinds import Kind
from srml_pg.expressions import tree
from srml_pg.expressions.hints import is_atomic
from srml_pg.expressions.lexer import is_name
from srml_pg.expressions.targets import parts_of
from srml_pg.expressions.tree import Binary, Call, Expr, Series
from srml_pg.plan.checks import ColumnTest
from srml_pg.plan.doubts import Doubt
from srml_pg.plan.sql_names import NEW
from srml_pg.plan.tables import Column

_OLD = tree.Variable(tree.OLD)


def surprises(expr: Expr, names: Collection[str]) -> Iterator[Doubt]:
    """`expr` is bound, and `names` are those of the columns of the tables that it reads."""
    parts = list(tree.walk(expr))
    tested = {
        _column(arg)
        for part in parts
        if isinstance(part, Call) and part.name in ("exists", "empty")
        for arg in part.args
    }
    for part in reversed(parts):
        if doubt := _in_spelling(part, names) or _with_null(part, tested):
            yield doubt


def _in_spelling(expr: Expr, names: Collection[str]) -> Doubt | None:
    match expr:
        case tree.Literal(text, True) if text in names:
            column = text if is_name(text) else f'@"{text}"'
            hint = f"Write {column} for the column, or '{text}' for the text."
            return Doubt(f'"{text}" in double quotes is text, and not the column', hint)
        case tree.Step(_, ColumnTest(named), (tree.Literal() | tree.Number(),)) if named.opaque:
            cause = f'the square brackets after "{named.name}" filter it, and do not look inside'
            return Doubt(cause, "Use an operator or a function of its type, such as ->.")
        case Binary(spelling="--"):
            hint = "Write (: a comment :), or a - -b with a blank."
            return Doubt('"--" subtracts a negative number, and starts no comment', hint)
        case Binary(op, Series(left), Series(right)) if op in tree.COMPARISONS and _rows(
            left, right
        ):
            return Doubt(
                "two lists compare by any pair of their items, and not as rows",
                "Write a = 1 and b = 2, or (a, b) IS NOT DISTINCT FROM (1, 2).",
            )
        case Binary(op, Call("not"), other) if op in tree.COMPARISONS and not _is_test(other):
            return Doubt("not(a) is a function, so its result is compared", "Write not(a = b).")
        case Call("exists" | "empty", (Call("not"),)):
            return Doubt("not(a) is a function, so it is never NULL", "Write a IS NOT NULL.")
        case Call("exists" | "empty" | "coalesce", (Binary() as test, *_)) if _may_be_null(test):
            hint = "Write (a > b) IS NOT FALSE, or (a > b) IS UNKNOWN."
            return Doubt("a comparison with NULL is false, and is never NULL itself", hint)
        case Call("exists", (Series((_, _, *_), as_row=True),)):
            hint = "Write a IS NOT NULL and b IS NOT NULL, or exists((a, b)) to mean that."
            return Doubt("(a, b) IS NOT NULL is true if either is not NULL", hint)
        case tree.Path(left, right) if (own := _column(left)) and not reads_context(right):
            first = parts_of(right)[0]
            fatal = first is NEW or first == _OLD  # Whoever writes NEW.a / NEW.b means no path.
            cause = f'"/" after {own.name} makes a path, which gives what is on its right alone'
            return Doubt(cause, f"To divide, write {own.name} div (...).", fatal)
        case tree.Path(left, tree.Step("parent")) if own := _column(left, filtered=False):
            cause = f'"/" after {own.name} makes a path, in which ".." is the same row again'
            return Doubt(cause, f"To divide, write {own.name} div ../name.")
        case Binary(op, tree.Step() as a, b) if op in tree.COMPARISONS and a == b:
            if same := _column(a):
                hint = f"Inside square brackets, that of the rule's row is NEW.{same.name}."
                return Doubt(f"{same.name} is compared with itself", hint)
        case tree.Union(a, b) if is_atomic(a) or is_atomic(b):
            hint = "Write int8or(a, b) for the bits, or a || b for text."
            return Doubt('"|" lists columns and rows, and takes no other value', hint, fatal=True)
        case Binary(op, tree.Union(a, b), _) if op in tree.COMPARISONS:
            if all((c := _column(side)) and c.base.startswith("int") for side in (a, b)):
                hint = "Write int8or(a, b) for the bits, or (a, b) for either value."
                return Doubt('"|" lists both columns, and does not join their bits', hint)
    return None


def _with_null(expr: Expr, tested: Collection[Column | None]) -> Doubt | None:
    """A rule that tests a column for NULL anywhere is taken to have thought of it."""

    def nullable(operand: Expr) -> Column | None:
        column = _column(operand)
        return column if column and not column.not_null and column not in tested else None

    match expr:
        case Call("not", (operand,)) if flag := nullable(operand):
            if flag.type.kind is Kind.BOOLEAN:
                hint = f"Write {flag.name} IS FALSE, or {flag.name} IS NOT TRUE to mean that."
                return Doubt(f"not({flag.name}) is true where {flag.name} is NULL", hint)
        case Binary("eq" | "ne" as op, left, right) if column := nullable(left):
            if column == _column(right) and _is_old(left) != _is_old(right):
                name, test = column.name, "IS DISTINCT" if op == "ne" else "IS NOT DISTINCT"
                cause = (
                    f"{name} may be NULL, and is then neither equal nor unequal to its old value"
                )
                return Doubt(cause, f"Write {name} {test} FROM OLD.{name}.")
    return None


def _column(expr: Expr, *, filtered: bool = True) -> Column | None:
    """The column that a path ends in. `filtered` allows it to have square brackets."""
    step = expr.right if isinstance(expr, tree.Path) else expr
    test = step.test if isinstance(step, tree.Step) and (filtered or not step.predicates) else None
    return test.column if isinstance(test, ColumnTest) else None


def _may_be_null(test: Binary) -> bool:
    """Whether it is a comparison that SQL may find unknown."""
    return test.op in tree.COMPARISONS and test.spelling != "is"


def _is_old(expr: Expr) -> bool:
    return isinstance(expr, tree.Path) and expr.left == _OLD


def _rows(left: tuple[Expr, ...], right: tuple[Expr, ...]) -> bool:
    widths = {len(item.items) for item in right if isinstance(item, Series)} or {len(right)}
    return len(left) > 1 and widths == {len(left)}


def _is_test(expr: Expr) -> bool:
    """Beside a plain condition, both readings of `not(a) = b` agree."""
    return isinstance(expr, Call) and expr.name in ("true", "false", "not", "boolean")
