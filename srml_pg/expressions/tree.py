"""The one expression tree. SRML's elements, `reg-eval` text and XPath all parse into it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal

ARITHMETIC = ("add", "sub", "mul", "div", "mod")
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
REVERSE_AXES = ("parent", "ancestor", "ancestor-or-self", "preceding", "preceding-sibling")

OLD = "old"
"""The variable that holds the row before the write."""

HOLDER = "#holder"
"""The variable that holds the target's parent, where the target is a path of several steps."""


class NodeTest:
    """What a step selects on its axis. Only nodes interpret it, so a binder may put in its own."""


@dataclass(frozen=True)
class NameTest(NodeTest):
    """A name. `local` is None for `*`; `namespace` is None when no prefix was written."""

    local: str | None
    namespace: str | None = None
    prefix: str | None = None


@dataclass(frozen=True)
class KindTest(NodeTest):
    """`node()`, `text()`, `comment()` or `processing-instruction(name)`."""

    kind: str
    name: str | None = None


class Expr:
    """Any expression. Its value is a sequence of nodes or of atomic values."""


@dataclass(frozen=True)
class Literal(Expr):
    """Quoted text or `<data>`: untyped, so it takes the type of what it meets."""

    text: str
    double_quoted: bool = field(default=False, compare=False)
    """SQL would take it for a name."""


@dataclass(frozen=True)
class Number(Expr):
    """An unquoted number, with the spelling that it has when it is compared with text."""

    value: Decimal
    text: str


@dataclass(frozen=True)
class ContextItem(Expr):
    """`.`"""


@dataclass(frozen=True)
class Root(Expr):
    """A leading `/`."""


@dataclass(frozen=True)
class Target(Expr):
    """The rule's target node, or nothing where it is absent: `instance-value`."""


@dataclass(frozen=True)
class Variable(Expr):
    name: str


@dataclass(frozen=True)
class Step(Expr):
    """One move from the context node. `..` is `parent::node()`, and `@a` is `attribute::a`."""

    axis: str
    test: NodeTest
    predicates: tuple[Expr, ...] = ()


@dataclass(frozen=True)
class Path(Expr):
    """`left/right`, nested to the left. `a//b` is `a/descendant-or-self::node()/b`."""

    left: Expr
    right: Expr


@dataclass(frozen=True)
class Filter(Expr):
    """Predicates on something that is not a step: `(a, b)[1]`."""

    base: Expr
    predicates: tuple[Expr, ...]


@dataclass(frozen=True)
class Series(Expr):
    """`(a, b)`, or `()`."""

    items: tuple[Expr, ...]
    as_row: bool = field(default=False, compare=False, kw_only=True)
    """It stands before IS NOT NULL, where SQL would take it for a row."""


@dataclass(frozen=True)
class Union(Expr):
    """`a | b`"""

    left: Expr
    right: Expr


@dataclass(frozen=True)
class Negate(Expr):
    operand: Expr


@dataclass(frozen=True)
class Binary(Expr):
    """`op` is one of ARITHMETIC or COMPARISONS, or `and` or `or`. Other operators are calls."""

    op: str
    left: Expr
    right: Expr
    spelling: str = field(default="", compare=False, kw_only=True)
    """How it was written, where SQL reads that differently: `--`, `<@`, `/`, `is` or `not in`."""


@dataclass(frozen=True)
class If(Expr):
    condition: Expr
    then: Expr
    otherwise: Expr


@dataclass(frozen=True)
class Quantified(Expr):
    """`some` or `every $variable in source satisfies test`."""

    every: bool
    variable: str
    source: Expr
    test: Expr


@dataclass(frozen=True)
class Call(Expr):
    """A function call. The parser has checked its name and arity, and filled in an implied `.`."""

    name: str
    args: tuple[Expr, ...] = ()


@dataclass(frozen=True)
class Sql(Expr):
    """Something that only PostgreSQL can compute, so that it needs a database.

    `form` is `call`, `operator` (with one operand or two), `cast` (to the type `name`), `collate`
    (by the collation `name`), `array`, `subscript`, `slice` (one subscript, whose `name` has a `{}`
    for each bound, as in `{}:`), `keyword` (`current_date` and the like), `named` (an argument), or
    `rows` (NEW IS DISTINCT FROM OLD).
    """

    form: str
    name: str
    args: tuple[Expr, ...] = ()


Message = tuple[str | Expr, ...]
"""Fixed text, and the `#{...}` expressions between it."""


def operands(expr: Expr) -> Iterator[Expr]:
    """The expressions directly inside `expr`."""
    for value in vars(expr).values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, Expr):
                yield item


def walk(expr: Expr) -> Iterator[Expr]:
    """`expr` and everything inside it."""
    pending = [expr]
    while pending:
        found = pending.pop()
        yield found
        pending.extend(operands(found))
