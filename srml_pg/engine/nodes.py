"""What the evaluator needs from a tree. Documents and rows each implement it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.values import is_false
from srml_pg.expressions.tree import Expr, NodeTest, Sql

if TYPE_CHECKING:
    from srml_pg.engine.kinds import ValueType
    from srml_pg.engine.values import Value


class Node:
    """A node of a tree. Two objects for one node are equal and hash alike."""

    __slots__ = ()

    def select(self, axis: str, test: NodeTest) -> Sequence[Node]:
        """The nodes on `axis` that pass `test`, nearest first. A NULL column is not among them."""
        raise NotImplementedError

    def value(self) -> Value | None:
        """The typed value; None for a node that is there but nil. May raise CannotCompute."""
        raise NotImplementedError

    def truth(self) -> bool:
        """The node as a condition: true, unless it is the boolean false, declared or not.

        Worth overriding where `value` is costly, as it is for an element with many descendants.
        """
        try:
            return not is_false(self.value())
        except CannotCompute:
            return True

    def root(self) -> Node:
        """The node that a leading `/` selects."""
        raise NotImplementedError

    def name(self) -> tuple[str, str, str]:
        """Namespace, prefix and local name, each empty where there is none."""
        raise NotImplementedError

    def order(self) -> int | None:
        """The place in document order; None keeps nodes in the order in which a path met them."""
        return None

    def compute(self, call: Sql, args: Sequence[Sequence[Value]]) -> Sequence[Value]:
        """What the database that this node is in makes of a call."""
        raise CannotCompute("it needs a database")

    def is_null(self, test: NodeTest) -> bool:
        """Whether it is for want of a value that a step with `test` selects nothing here."""
        return True

    def slots(self, target: Expr) -> Sequence[Slot]:
        """The places that a rule's target names here: at least one, even if it is absent."""
        raise NotImplementedError


class Slot(Protocol):
    """A place for a rule's target, filled or not."""

    @property
    def node(self) -> Node | None:
        """The target, or None where it is absent."""

    @property
    def holder(self) -> Node | None:
        """The target's parent, or None where that is absent too."""

    @property
    def type(self) -> ValueType:
        """What the place can store."""

    def write(self, value: Value | None) -> bool:
        """Store a value, or remove the target for None. False if the tree does not allow it."""


@dataclass(frozen=True)
class Failure:
    """One way in which a rule fails on one node. Values are spelled as text."""

    instance: int
    slot: Slot | None
    found: str | None
    expected: str | None
    message: tuple[str, ...]
    """One text for each part of the instance's message."""
    cause: str | None = None
    """Why the rule could not be computed. It never quotes data, which the reader may not see."""
    absent: tuple[Expr, ...] = ()
    """For a failed assertion, the steps that selected nothing."""
