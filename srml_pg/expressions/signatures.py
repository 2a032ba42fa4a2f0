"""The functions of the expression language, and how many arguments each takes."""

from __future__ import annotations

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions.hints import FUNCTION_HINTS
from srml_pg.expressions.tree import (
    Binary,
    Call,
    ContextItem,
    Expr,
    Literal,
    NameTest,
    Number,
    Path,
    Sql,
    Step,
    Target,
)
from srml_pg.xml.elements import XML_NAMESPACE

SIGNATURES: dict[str, tuple[int, int | None]] = {
    "abs": (1, 1),
    "avg": (1, 1),
    "boolean": (1, 1),
    "ceiling": (1, 1),
    "coalesce": (1, None),
    "concat": (2, None),
    "contains": (2, 2),
    "count": (1, 1),
    "current": (0, 0),
    "distinct-values": (1, 1),
    "empty": (1, 1),
    "ends-with": (2, 2),
    "exists": (1, 1),
    "false": (0, 0),
    "floor": (1, 1),
    "last": (0, 0),
    "local-name": (0, 1),
    "lower-case": (1, 1),
    "matches": (2, 3),
    "max": (1, 1),
    "min": (1, 1),
    "name": (0, 1),
    "namespace-uri": (0, 1),
    "normalize-space": (0, 1),
    "not": (1, 1),
    "number": (0, 1),
    "position": (0, 0),
    "round": (1, 2),
    "starts-with": (2, 2),
    "string": (0, 1),
    "string-length": (0, 1),
    "substring": (2, 3),
    "substring-after": (2, 2),
    "substring-before": (2, 2),
    "sum": (1, 1),
    "translate": (3, 3),
    "true": (0, 0),
    "upper-case": (1, 1),
}
"""The least and the most arguments of each name that a Call can have. (0, 1) implies `.`."""

_REWRITTEN: dict[str, tuple[int, int | None]] = {"instance-value": (0, 0), "lang": (1, 1)}
"""Written as calls, but read into other expressions."""


def is_own(name: str) -> bool:
    """Whether the language has a function of this name, which is in lower case."""
    return name in SIGNATURES or name in _REWRITTEN


def call(written: str, args: tuple[Expr, ...]) -> Expr:
    """The tree for a call. Raises RuleSetError for a wrong name, arity or literal pattern."""
    name = written.lower()
    arity = SIGNATURES.get(name) or _REWRITTEN.get(name)
    if arity is None:
        hint = FUNCTION_HINTS.get(name.rpartition(":")[2])
        advice = f"; {hint}" if hint else did_you_mean(written, [*SIGNATURES, *_REWRITTEN])
        raise RuleSetError(f'unknown function "{written}"{advice}')
    _check_arity(name, len(args), *arity)
    if any(isinstance(arg, Sql) and arg.form == "named" for arg in args):
        raise RuleSetError(f'the arguments of {name}() have no names; to compare, write ">="')
    if name == "instance-value":
        return Target()
    if name == "lang":
        return _lang(args[0])
    if name == "matches":
        _check_pattern(*args[1:])
    return Call(name, (ContextItem(),) if arity == (0, 1) and not args else args)


def _check_arity(name: str, given: int, least: int, most: int | None) -> None:
    if given >= least and (most is None or given <= most):
        return
    if most is None:
        wanted = f"at least {least}"
    else:
        wanted = str(least) if least == most else f"{least} or {most}"
    cause = f"{name}() takes {wanted} argument{'' if (most or least) == 1 else 's'}, not {given}"
    if given > 1 and name in ("min", "max", "sum", "avg", "count"):
        cause += f"; for a list write {name}((a, b))"
    raise RuleSetError(cause)


def _check_pattern(pattern: Expr, flags: Expr | None = None) -> None:
    from srml_pg.xsd.patterns import parse_pattern  # Few rule sets need it.

    if flags is None or isinstance(flags, Literal):
        text = pattern.text if isinstance(pattern, Literal) else ""
        parse_pattern(text, xsd=False, flags=flags.text if flags else "")


def _lang(wanted: Expr) -> Expr:
    """The nearest `xml:lang` is the wanted language, or a dialect of it."""
    from decimal import Decimal

    def folded(language: Expr) -> Expr:
        return Call("concat", (Call("lower-case", (language,)), Literal("-")))

    attribute = Step("attribute", NameTest("lang", XML_NAMESPACE, "xml"))
    holder = Step("ancestor-or-self", NameTest(None), (attribute, Number(Decimal(1), "1")))
    found = Path(holder, attribute)
    return Binary("and", found, Call("starts-with", (folded(found), folded(wanted))))
