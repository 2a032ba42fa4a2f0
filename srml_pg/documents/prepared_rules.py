"""What can be worked out about a rule set before it meets a document."""

from __future__ import annotations

from functools import cached_property

from srml_pg.documents.element_filter import own_fields
from srml_pg.documents.element_types import Shapes
from srml_pg.documents.names import Names, local_part
from srml_pg.documents.tree import Tree, parse
from srml_pg.engine.corrections import in_dependency_order
from srml_pg.expressions import tree as ast
from srml_pg.rules.model import Definition, Rule


class Plan:
    """A rule set, prepared for documents."""

    def __init__(self, definition: Definition, *, cancellable: bool = False) -> None:
        self.cancellable = cancellable
        """Whether to give up speed for the sake of polling often."""
        self.shapes = Shapes(definition.schema)
        self.names = Names(self.shapes.namespace, definition.references)
        self.rules = [rule for rule in definition.rules if not rule.on]
        self.own_fields = {rule.id: own_fields(rule, self.names) for rule in self.rules}
        correcting = [rule for rule in self.rules if rule.corrects and not rule.asserts]
        self._reads = {r.id: self._names_in([i.expr for i in r.instances]) for r in correcting}
        self._writes = {rule.id: self._written(rule) for rule in correcting}
        self.correcting = in_dependency_order(correcting, self.depends_on)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The names in rules that the XSD has no place for."""
        if self.shapes.schema is None:
            return ()
        from srml_pg.documents.name_warnings import unknown_names

        return tuple(unknown_names(self.rules, self.shapes, self.names))

    def parse(self, text: str) -> Tree:
        return Tree(text, parse(text, cancellable=self.cancellable), self.shapes, self.names)

    def depends_on(self, reader: Rule, writer: Rule) -> bool:
        """Whether one correction may read what another writes, going by names alone."""
        reads = self._reads[reader.id]
        return "*" in reads or not reads.isdisjoint(self._writes[writer.id])

    def rivals(self, one: Rule, other: Rule) -> bool:
        """Whether two corrections may write the same place."""
        return not self._writes[one.id].isdisjoint(self._writes[other.id])

    def _names_in(self, exprs: list[ast.Expr]) -> set[str]:
        names: set[str] = set()
        for part in (part for expr in exprs for part in ast.walk(expr)):
            if isinstance(part, ast.Step) and isinstance(part.test, ast.NameTest):
                names.update(map(local_part, self.names.tags(part.axis, part.test)))
            elif isinstance(part, ast.Step) and part.axis in ("child", "attribute", "descendant"):
                names.add("*")
        return names

    def _written(self, rule: Rule) -> set[str]:
        if rule.target and (names := self._names_in([rule.target])):
            return names
        return {local_part(tag) for tags in self.names.roots(rule.root) for tag in tags}
