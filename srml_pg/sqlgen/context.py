"""Where an expression stands while it is translated."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from srml_pg.expressions.tree import Expr
from srml_pg.plan.tables import Column
from srml_pg.sqlgen.logic import FALSE, TRUE, all_of
from srml_pg.sqlgen.query import Query
from srml_pg.sqlgen.sets import Many, Part
from srml_pg.sqlgen.terms import (
    ONE,
    Row,
    Single,
    Term,
)

_LONGEST_REACH = 600
"""Past this, a hint may name a NULL that the evaluator never got to."""


@dataclass(frozen=True)
class Context(ABC):
    """Everything that an expression can read. Its items are present, and have no faults."""

    query: Query
    current: Row
    item: Row | Single
    target: Column | None = None
    variables: Mapping[str, Row | Single] = field(default_factory=dict)
    position: Term = ONE
    last: Term = ONE
    reached: str = TRUE
    """The condition under which the evaluator gets here, as far as the rule's own query knows."""
    nulls: dict[str, list[str]] = field(default_factory=dict)
    """Filled in: for each column's name, conditions under which it is read as NULL."""
    guards: tuple[str, ...] = ()
    """All that must be true for the evaluator to get here. A call that may raise waits for it."""

    def under(self, condition: str) -> Self:
        reached = all_of(self.reached, condition)
        reached = self.reached if len(reached) > _LONGEST_REACH else reached
        return replace(self, reached=reached, guards=(*self.guards, condition))

    def within(self, many: Many) -> Self:
        """For an item of `many`."""
        return replace(self, reached=FALSE, guards=(*self.guards, many.scope.arrived, *many.keep))

    def note_null(self, column: Column, when: str) -> None:
        if (condition := all_of(self.reached, when)) != FALSE:
            self.nulls.setdefault(column.name, []).append(condition)

    @abstractmethod
    def items(self, expr: Expr) -> list[Part]:
        """The sequence that `expr` gives here."""
