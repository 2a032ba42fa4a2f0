"""Expressions as text."""

from __future__ import annotations

from srml_pg.expressions import tree
from srml_pg.expressions.lexer import is_name
from srml_pg.expressions.parser import OPERATORS
from srml_pg.expressions.precedence import COMPARISON, OTHER, PATH, POWER, SIGN, UNION
from srml_pg.expressions.sql_operators import PATTERNS
from srml_pg.expressions.steps import AXES, DESCENDANTS, PARENT, RESERVED
from srml_pg.expressions.targets import joined, parts_of, with_operands
from srml_pg.expressions.tree import Expr

_LOOSEST, _STEP, _PRIMARY = 0, PATH + 1, PATH + 2


def show(expr: Expr) -> str:
    """XPath text that parses back to the same tree, given the same namespace prefixes."""
    return _show(expr, _LOOSEST)


def show_for(expr: Expr, target: Expr | None) -> str:
    """An expression for people: the target goes by its name, and a comparison is bracketed."""
    if target is None:
        return show(expr)
    names = {tree.Target(): target, tree.Variable(tree.HOLDER): joined(parts_of(target)[:-1])}

    def named(part: Expr) -> Expr:
        if isinstance(part, tree.Target | tree.Variable):
            return names.get(part, part)
        if isinstance(part, tree.Path):
            return tree.Path(named(part.left), part.right)
        # Predicates have another context, in which the target's name would mislead.
        return part if isinstance(part, tree.Step | tree.Filter) else with_operands(part, named)

    return _show(named(expr), COMPARISON + 1 if isinstance(expr, tree.Binary) else _LOOSEST)


def _show(expr: Expr, floor: int) -> str:
    text, level = _text(expr)
    return text if level >= floor else f"({text})"


def _text(expr: Expr) -> tuple[str, int]:
    """The text, and how tightly it holds together."""
    match expr:
        case tree.Literal(text):
            return _quoted(text, '"' if "'" in text and '"' not in text else "'"), _PRIMARY
        case tree.Number(_, text):
            return text, _PRIMARY
        case tree.ContextItem():
            return ".", _PRIMARY
        case tree.Root():
            return "(/)", _PRIMARY
        case tree.Target():
            return "instance-value()", _PRIMARY
        case tree.Variable(name):
            return f"${name}", _PRIMARY
        case tree.Step():
            return _step(expr) + _predicates(expr.predicates), _STEP
        case tree.Path():
            return _path(parts_of(expr)), PATH
        case tree.Filter(base, predicates):
            return _show(base, _PRIMARY) + _predicates(predicates), _STEP
        case tree.Series(items):
            return f"({', '.join(map(show, items))})", _PRIMARY
        case tree.Call(name, args):
            return f"{name}({', '.join(map(show, args))})", _PRIMARY
        case tree.Union(left, right):
            return f"{_show(left, UNION)} | {_show(right, PATH)}", UNION
        case tree.Negate(operand):
            return f"-{_show(operand, SIGN)}", SIGN
        case tree.Binary(op, left, right):
            sign, level = next((s, level) for s, (name, level) in OPERATORS.items() if name == op)
            first = _show(left, level + 1 if level == COMPARISON else level)
            return f"{first} {sign} {_show(right, level + 1)}", level
        case tree.If(condition, then, otherwise):
            return f"if ({show(condition)}) then {show(then)} else {show(otherwise)}", _LOOSEST
        case tree.Quantified(every, variable, source, test):
            opening = f"{'every' if every else 'some'} ${variable}"
            return f"{opening} in {show(source)} satisfies {show(test)}", _LOOSEST
        case tree.Sql():
            return _sql(expr)
    raise TypeError(f"not an expression: {type(expr).__name__}")


def _sql(expr: tree.Sql) -> tuple[str, int]:
    name, listed = expr.name, ", ".join(map(show, expr.args))
    match expr:
        case tree.Sql("operator", _, (left, right)):
            word = next((w for w, sign in PATTERNS.items() if sign == name.lstrip("!")), None)
            if word:
                sign = "NOT " * name.startswith("!") + word.upper()
                return f"{_show(left, OTHER)} {sign} {_show(right, OTHER)}", COMPARISON
            level = POWER if name == "^" else OTHER
            return f"{_show(left, level)} {name} {_show(right, level + 1)}", level
        case tree.Sql("operator"):
            return f"{name} ({listed})", _LOOSEST
        case tree.Sql("collate", _, (operand,)):
            return f"{_show(operand, POWER)} COLLATE {name}", POWER
        case tree.Sql("slice"):
            # With blanks, since a:b is a name with a prefix.
            return name.replace(":", " : ").format(*map(show, expr.args)).strip(), _LOOSEST
        case tree.Sql("cast", _, (operand,)):
            text = _show(operand, _STEP)
            like_an_axis = text.startswith(AXES) and is_name(text)
            return f"({text})::{name}" if like_an_axis else f"{text}::{name}", _STEP
        case tree.Sql("call", "extract", (tree.Literal(unit), operand)):
            return f"extract({_quoted(unit, chr(39))} FROM {show(operand)})", _PRIMARY
        case tree.Sql("array"):
            return f"ARRAY[{listed}]", _PRIMARY
        case tree.Sql("named"):
            return f"{name} => {listed}", _LOOSEST
        case tree.Sql("rows", _, (left, right)):
            return f"{show(left)} IS DISTINCT FROM {show(right)}", COMPARISON
    return f"{name}({listed})", _PRIMARY


def _path(parts: list[Expr]) -> str:
    texts = ["" if isinstance(parts[0], tree.Root) else _show(parts[0], _STEP)]
    for index, part in enumerate(parts[1:], 1):
        between_steps = index < len(parts) - 1 and (index == 1 or texts[-1] != "")
        texts.append("" if part == DESCENDANTS and between_steps else _show(part, _STEP))
    return "/".join(texts)


def _step(step: tree.Step) -> str:
    test = step.test
    if (step.axis, test) == (PARENT.axis, PARENT.test):
        return ".."
    plain = True
    if isinstance(test, tree.KindTest):
        text = f"{test.kind}({'' if test.name is None else _quoted(test.name, chr(39))})"
    elif not isinstance(test, tree.NameTest):
        raise TypeError("a bound step has no spelling; show the rule as it was read")
    elif test.prefix:
        text = f"{test.prefix}:{test.local or '*'}"
    elif test.local is None or is_name(test.local):
        text = test.local or "*"
        plain = text.lower() not in RESERVED
    else:
        text, plain = _quoted(test.local, '"'), False
    if step.axis == "attribute":
        return f"@{text}"
    return text if step.axis == "child" and plain else f"{step.axis}::{text}"


def _predicates(predicates: tuple[Expr, ...]) -> str:
    return "".join(map("[{}]".format, map(show, predicates)))


def _quoted(text: str, quote: str) -> str:
    return quote + text.replace(quote, quote * 2) + quote
