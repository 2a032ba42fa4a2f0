"""The elements of a `rules-for` whose root is a pattern such as `order/line[@free]`."""

from __future__ import annotations

from srml_pg.documents.names import Names
from srml_pg.documents.nodes import element_node
from srml_pg.documents.tree import Element, Tree
from srml_pg.engine.cancellation import ticked
from srml_pg.engine.common_subexpressions import is_condition
from srml_pg.engine.compiler import Compiler
from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.scope import Memos, Scope
from srml_pg.errors import RuleSetError
from srml_pg.expressions import match_patterns
from srml_pg.expressions.tree import NameTest, Step
from srml_pg.rules.model import MatchPattern, Rule


class RootPattern:
    def __init__(self, rule: Rule, names: Names) -> None:
        """Raises RuleSetError unless the rule's root matches elements."""
        root = rule.root
        assert isinstance(root, MatchPattern)
        try:
            if root.expr is None:
                raise RuleSetError(root.problem or "")
            if not match_patterns.selects_elements(root.expr):
                raise RuleSetError("it must match elements; for an attribute, use a target")
            self.condition = match_patterns.condition(root.expr, is_condition)
        except RuleSetError as error:
            cause = f'the root "{root.local}" is no name and no pattern: {error.cause}'
            raise RuleSetError(cause, line=rule.line, source=rule.source, rule=rule.id) from None
        self._test = Compiler().program(self.condition, "truth")
        self._tags = [
            tag
            for step in match_patterns.last_steps(root.expr)
            if isinstance(step, Step) and isinstance(step.test, NameTest)
            for tag in names.tags("self", step.test)
        ]

    def elements(
        self, tree: Tree, skipped: list[Element]
    ) -> tuple[list[Element], dict[Element, str]]:
        """Those that match, and those on which the pattern cannot be computed, with the cause."""
        matching, unsure, memos = [], {}, Memos()
        for element in ticked(tree.root.iter(*self._tags)) if self._tags else ():
            node = element_node(tree, element)
            try:
                if element not in skipped and self._test(node, Scope(node, memos)):
                    matching.append(element)
            except CannotCompute as error:
                unsure[element] = str(error)
        return matching, unsure
