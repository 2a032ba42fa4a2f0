"""What can be worked out about a rule set before it meets a document."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING

from srml_pg.documents.element_filter import own_fields
from srml_pg.documents.element_types import Shapes
from srml_pg.documents.names import Names, local_part
from srml_pg.documents.root_patterns import RootPattern
from srml_pg.documents.tree import Tree, parse
from srml_pg.documents.unchecked_rules import divided
from srml_pg.engine.corrections import in_dependency_order
from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions import tree as ast
from srml_pg.expressions.match_patterns import last_steps, selects_elements
from srml_pg.rules.model import Definition, MatchPattern, Rule
from srml_pg.xml.elements import SCHEMATRON

if TYPE_CHECKING:
    from srml_pg.engine.xpath.schematron import Program
    from srml_pg.rules.schematron_model import Context, Pattern


@dataclass(frozen=True, kw_only=True)
class InSchematron(ast.NameTest):
    """The root of an SRML rule that stands inside a Schematron rule."""

    program: Program
    pattern: Pattern
    context: Context


class Plan:
    """One or more rule files, prepared for documents.

    Every XSD judges. One of them also tells all SRML rules the types and the order of elements:
    the first that has rules of its own, or else the first.
    """

    def __init__(
        self, *definitions: Definition, phase: str | None = None, cancellable: bool = False
    ) -> None:
        self.cancellable = cancellable
        """Whether to give up speed for the sake of polling often."""
        each = [(Shapes(one.schema), one) for one in definitions]
        self.schemas = [shapes for shapes, _ in each if shapes.schema]
        self.shapes = max(each, key=lambda e: (bool(e[0].schema), bool(e[1].rules)))[0]
        references = tuple(link for one in definitions for link in one.references)
        self.names = Names([shapes.namespace for shapes, _ in each], references)
        self.programs: list[Program] = []
        rules = (rule for one in definitions for rule in self._rules(one, phase))
        self.rules, self.unchecked = divided(rules)
        _check_phase(phase, definitions)
        self.patterns: dict[ast.NameTest, RootPattern] = {
            rule.root: RootPattern(rule, self.names)
            for rule in (*self.rules, *(rule for rule, _ in self.unchecked))
            if isinstance(rule.root, MatchPattern)
        }
        # By identity, since two files may use one id.
        self.own_fields = {id(rule): own_fields(rule, self.names) for rule in self.rules}
        correcting = [rule for rule in self.rules if rule.corrects and not rule.asserts]
        deciding = {id(rule): self.deciding(rule) for rule in correcting}
        self._reads = {
            id(rule): self.names_in(each.expr for each in rule.instances) | deciding[id(rule)]
            for rule in correcting
        }
        self._writes = {id(rule): self.written(rule) for rule in correcting}

        def waits_for(rule: Rule, writer: Rule) -> bool:
            return bool(deciding[id(rule)]) and _overlap(
                deciding[id(rule)], self._writes[id(writer)]
            )

        # Rules that seem to read each other keep the order given, so that is put right first.
        correcting = in_dependency_order(correcting, waits_for)
        correcting = in_dependency_order(correcting, self.depends_on)
        self.stages: list[list[Rule]] = []
        """Ever longer beginnings of the corrections, in order. The last has them all.

        A rule joins once the corrections that decide which elements it matches have settled. It
        would otherwise overwrite a value in an element that, once corrected, is none of its own.
        """
        settled = 0
        for number, rule in enumerate(correcting):
            if any(waits_for(rule, writer) for writer in correcting[settled:number]):
                self.stages.append(correcting[:number])
                settled = number
        self.stages.append(correcting)

    def _rules(self, definition: Definition, phase: str | None) -> Iterator[Rule]:
        schema = definition.schematron
        if schema is None:
            yield from (rule for rule in definition.rules if not rule.on)
            return
        from srml_pg.engine.xpath.schematron import Program  # SRML alone does not pay for it.

        program = Program(schema, phase if phase in (*schema.phases, "#ALL") else None)
        self.programs.append(program)
        by_id = {rule.id: rule for rule in definition.rules}
        for pattern in program.patterns:
            for context in pattern.contexts:
                for rule in map(by_id.__getitem__, context.rules):
                    root = InSchematron(None, program=program, pattern=pattern, context=context)
                    yield replace(rule, root=root)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The names in rules that the XSD has no place for, and rules that are passed over."""
        if self.shapes.schema is None:
            return ()
        from srml_pg.documents.name_warnings import unknown_names

        named = [rule for rule in self.rules if type(rule.root) is ast.NameTest]
        return (*unknown_names(named, self.shapes, self.names), *self._embedded_schematron())

    def _embedded_schematron(self) -> Iterator[str]:
        files = (file for shapes in self.schemas if shapes.schema for file in shapes.schema.sources)
        for file in () if self.programs else files:
            for found in islice(file.root.iter(f"{{{SCHEMATRON}}}rule"), 1):
                cause = "Schematron inside an XSD is not run; give it as a file of its own"
                yield str(RuleSetError(cause, line=found.sourceline, source=file.name))

    def parse(self, text: str) -> Tree:
        root = parse(text, cancellable=self.cancellable)
        tree = Tree(text, root, self.shapes, self.names, cancellable=self.cancellable)
        tree.corrected_names = {name for names in self._writes.values() for name in names}
        tree.index.expected = self._expected_tags
        return tree

    @cached_property
    def _expected_tags(self) -> tuple[set[str], set[str]]:
        named = (rule.root for rule in self.rules if type(rule.root) is ast.NameTest)
        whole = {tag for root in named for reading in self.names.roots(root) for tag in reading}
        fields = (field for fields in self.own_fields.values() for field in fields or ())
        cells = {tag for axis, tag in fields if axis == "child"}
        for tag, values in (
            each for shapes in self.schemas for each in shapes.restrictions.items()
        ):
            for attribute, _ in values:
                (whole if attribute else cells).add(tag)
        return whole, cells

    def depends_on(self, reader: Rule, writer: Rule) -> bool:
        """Whether one correction may read what another writes, going by names alone."""
        return _overlap(self._reads[id(reader)], self._writes[id(writer)])

    def rivals(self, one: Rule, other: Rule) -> bool:
        """Whether two corrections may write the same place."""
        return _overlap(self._writes[id(one)], self._writes[id(other)])

    def deciding(self, rule: Rule) -> set[str]:
        """The names whose values may decide which elements a rule is for."""
        root = rule.root
        if not isinstance(root, InSchematron):
            return self.names_in([self.patterns[root].condition] if root in self.patterns else [])
        contexts = root.pattern.contexts  # An earlier one may take an element away.
        patterns = [each.pattern for each in contexts[: contexts.index(root.context) + 1]]
        return self.names_in(root.program.schema.with_all_read(patterns))

    def names_in(self, exprs: Iterable[ast.Expr]) -> set[str]:
        """The local names that expressions may read; `*` for any."""
        names: set[str] = set()
        for part in (part for expr in exprs for part in ast.walk(expr)):
            if isinstance(part, ast.Step) and isinstance(part.test, ast.NameTest):
                names.update(map(local_part, self.names.tags(part.axis, part.test)))
            elif isinstance(part, ast.Step) and part.axis in ("child", "attribute", "descendant"):
                names.add("*")
        return names

    def written(self, rule: Rule) -> set[str]:
        if rule.target and (names := self.names_in([rule.target])):
            return names
        root = rule.root
        if not isinstance(root, InSchematron | MatchPattern):
            return {local_part(tag) for tags in self.names.roots(root) for tag in tags}
        pattern = root.context.pattern if isinstance(root, InSchematron) else root.expr
        if pattern is None or not selects_elements(pattern):
            return {"*"}
        steps = (step for step in last_steps(pattern) if isinstance(step, ast.Step))
        return self.names_in(replace(step, predicates=()) for step in steps)


def _overlap(names: set[str], others: set[str]) -> bool:
    return "*" in names or "*" in others or not names.isdisjoint(others)


def _check_phase(phase: str | None, definitions: Iterable[Definition]) -> None:
    """A phase is for the files that have it. That none has it is a slip."""
    known = {name for one in definitions if one.schematron for name in one.schematron.phases}
    if phase not in (None, "#ALL", "#DEFAULT", *known):
        advice = did_you_mean(phase or "", known) or "; the rules have no phases"
        raise RuleSetError(f'there is no phase "{phase}"{advice}')
