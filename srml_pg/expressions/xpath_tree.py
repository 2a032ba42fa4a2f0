"""The parts of the expression tree that only Schematron's XPath has.

Its other operators are calls whose names no function can have, such as `op:idiv`.
"""

from __future__ import annotations

from dataclasses import dataclass

from srml_pg.expressions.tree import Expr, Path

ANY_NAMESPACE = "*"
"""The namespace of the name test `*:local`."""


@dataclass(frozen=True)
class For(Expr):
    """`for $variable in source return body`."""

    variable: str
    source: Expr
    body: Expr


@dataclass(frozen=True)
class Let(For):
    """`let $variable := source return body`: one turn, with the whole sequence."""


@dataclass(frozen=True)
class Map(Path):
    """`left ! right`: as a path, but from any items, and with no sorting."""


@dataclass(frozen=True)
class Global(Expr):
    """A value that is computed at most once for a document, from its root."""

    name: str


@dataclass(frozen=True)
class Cast(Expr):
    """`cast as`, `castable as` or `instance of` a built-in type, known by its local name."""

    operator: str
    operand: Expr
    type: str
    occurrence: str
    """`?`, `*`, `+` or nothing."""
