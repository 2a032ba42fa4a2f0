"""Judges a document by a Schematron schema."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

from srml_pg.engine.cancellation import tick
from srml_pg.engine.common_subexpressions import reads_place
from srml_pg.engine.kinds import MAX_TEXT, CannotCompute
from srml_pg.engine.scope import Code
from srml_pg.engine.values import normalize_space
from srml_pg.engine.xpath import casts, needed_tags
from srml_pg.engine.xpath.compiler import XPathCompiler
from srml_pg.engine.xpath.nodes import RANK, Document, XNode
from srml_pg.engine.xpath.scope import XPathScope
from srml_pg.engine.xpath.sequences import Items
from srml_pg.errors import RuleSetError
from srml_pg.expressions import match_patterns, tree
from srml_pg.expressions.tree import Call, Expr, Message
from srml_pg.expressions.xpath_tree import Global
from srml_pg.rules.schematron_model import Assertion, Context, Pattern, Schematron

_TOO_DEEP = "variables or keys are defined in terms of each other too deeply"


class Failure(NamedTuple):
    """A failed `assert`, a successful `report`, or either where its test cannot be computed."""

    assertion: Assertion
    node: XNode
    """The assertion's subject, which by default is the context node."""
    message: str
    notes: tuple[str, ...]
    """One text for each of the assertion's notes."""
    cause: str | None


class Firing(NamedTuple):
    """A context has met one node."""

    context: Context
    failures: list[Failure]


class Program:
    """One phase of a schema. Each part is compiled when a document first needs it."""

    def __init__(self, schema: Schematron, phase: str | None) -> None:
        self.schema = schema
        self.phase = schema.phase_name(phase)
        self.patterns = schema.active(self.phase)
        own = schema.phases[self.phase].definitions if self.phase else {}
        self._compiler = XPathCompiler(schema.version, {**schema.definitions, **own})
        self.selector = cache(self._selector)
        self.test = cache(self._test)
        self.needs = cache(self._needs)
        self.survey = cache(self._survey)
        self.parts = cache(self._parts)
        self.keys = cache(self._keys)

    @cached_property
    def documents(self) -> dict[str, Items]:
        roots = enumerate(self.schema.documents.items(), 1)
        return {name: (Document(root, number),) for number, (name, root) in roots}

    def _selector(self, context: Context, guarded: bool) -> Code[Items]:
        return self._matching(context.pattern, guarded)

    def _matching(self, pattern: Expr, guarded: bool) -> Code[Items]:
        """Guards cost time and keep contexts from sharing work, so they are a second attempt."""

        def guard(predicate: Expr, last: bool) -> Expr:
            if Call("current") in tree.walk(predicate):
                return Call("op:guard", (predicate, Call("current")))
            return Call("op:guard", (predicate,)) if guarded else predicate

        selection = match_patterns.selection(match_patterns.with_predicates(pattern, guard))
        code = self._compiler.program(selection, "items")
        heads = tree.walk(match_patterns.with_predicates(pattern, lambda *_: Call("true")))
        if not any(isinstance(part, Global) for part in heads):
            return code
        # A variable may hold values, or the nodes of another document.
        return lambda top, scope: [
            n for n in code(top, scope) if isinstance(n, XNode) and n.root() is top
        ]

    def _needs(self, context: Context) -> list[needed_tags.Tags]:
        return list(map(needed_tags.to_select, match_patterns.alternatives(context.pattern)))

    def _test(self, assertion: Assertion) -> Code[bool]:
        return self._compiler.program(assertion.test, "truth")

    def _survey(self, context: Context) -> tuple[list[tuple[Assertion, needed_tags.Tags]], bool]:
        tests = [
            (each, needed_tags.to_fail(Call("not", (each.test,)) if each.reports else each.test))
            for each in context.assertions
        ]
        messages = (part for each in context.assertions for part in each.message)
        exprs = (*context.values, *(each.test for each in context.assertions), *messages)
        return tests, any(isinstance(expr, Expr) and reads_place(expr) for expr in exprs)

    def _parts(self, message: Message) -> list[str | Code[Items]]:
        return [p if isinstance(p, str) else self._compiler.program(p, "items") for p in message]

    def _keys(self, name: str) -> list[tuple[Code[Items], Code[Items]]]:
        if name not in self.schema.keys:
            raise CannotCompute("there is no such xsl:key")
        return [
            (self._matching(match, True), self._compiler.program(use, "values"))
            for match, use in self.schema.keys[name]
        ]


class SchematronJudge:
    """A program at work on one document, which does not change."""

    def __init__(self, program: Program, document: Document) -> None:
        self.program = program
        self.warnings: list[str] = []
        self._scope = XPathScope(document, program.keys, program.documents)
        self._tags = frozenset(document.all_by_tag)
        self._matches: dict[Pattern, dict[XNode, Context]] = {}

    def matches(self, pattern: Pattern) -> dict[XNode, Context]:
        """The first context that each node matches."""
        if pattern not in self._matches:
            found = self._matches[pattern] = {}
            for context in pattern.contexts:
                is_possible = any(map(self._tags.issuperset, self.program.needs(context)))
                for node in self._selected(context) if is_possible else ():
                    found.setdefault(node, context)
        return self._matches[pattern]

    def _selected(self, context: Context) -> Items:
        scope, selector = self._scope, self.program.selector
        scope.current, scope.place = scope.document, (1, 1)
        try:
            try:
                return selector(context, False)(scope.document, scope)
            except CannotCompute:
                return selector(context, True)(scope.document, scope)
        except (CannotCompute, RecursionError) as error:
            cause = str(error) if isinstance(error, CannotCompute) else _TOO_DEEP
            raise _about(context, f"the context cannot be computed: {cause}") from None
        finally:
            for cause in scope.unmatched:
                told = f"a node does not match, since the context cannot be computed on it: {cause}"
                self.warnings.append(str(_about(context, told)))
            scope.unmatched.clear()

    def firings(self, pattern: Pattern) -> Iterator[Firing]:
        """In document order."""
        scope, matches = self._scope, self.matches(pattern)
        prepared = {context: self._tests(context) for context in set(matches.values())}
        for node in sorted(matches, key=RANK):
            tick()
            context, failures = matches[node], []
            tests, is_placed = prepared[context]
            scope.current, scope.bound = node, {}
            scope.place = scope.home = _place(node) if is_placed else (1, 1)
            for assertion, test in tests:
                try:
                    if test(node, scope) is assertion.reports:
                        failures.append(self._failure(assertion, node, None))
                except CannotCompute as error:
                    failures.append(self._failure(assertion, node, str(error)))
                except RecursionError:
                    failures.append(self._failure(assertion, node, _TOO_DEEP))
            yield Firing(context, failures)

    def _tests(self, context: Context) -> tuple[list[tuple[Assertion, Code[bool]]], bool]:
        """The assertions that can fail here, and whether any may ask for its node's position."""
        assertions, is_placed = self.program.survey(context)
        tags, code = self._tags, self.program.test
        return [(each, code(each)) for each, needed in assertions if needed <= tags], is_placed

    def _failure(self, assertion: Assertion, node: XNode, cause: str | None) -> Failure:
        subjects: Items = ()
        for code in self.program.parts((assertion.subject,) if assertion.subject else ()):
            subjects = self._items(code) or ()
        subject = next((each for each in subjects if isinstance(each, XNode)), node)
        notes = tuple(self._text(note.message) for note in assertion.notes)
        is_here = subject.root() is self._scope.document
        return Failure(
            assertion, subject if is_here else node, self._text(assertion.message), notes, cause
        )

    def _items(self, code: Any) -> Items | None:
        try:
            items: Items = code(self._scope.current, self._scope)
        except (CannotCompute, RecursionError):
            return None
        return items

    def _text(self, message: Message) -> str:
        parts = self.program.parts(message)
        return normalize_space("".join(p if isinstance(p, str) else self._value(p) for p in parts))

    def _value(self, code: Code[Items]) -> str:
        items, is_first = self._items(code), self.program.schema.version == 1
        if items is None:
            return "?"
        texts, length = [], 0
        for item in items[:1] if is_first else items:
            spell = casts.string_1 if is_first else casts.string
            texts.append(item.string() if isinstance(item, XNode) else spell(item))
            if tick() or (length := length + len(texts[-1]) + 1) > MAX_TEXT:
                return "?"
        return " ".join(texts)


def _place(node: XNode) -> tuple[int, int]:
    """Among its parent's elements, which is how the reference implementation visits them."""
    row = node.parent.elements() if node.parent and node.kind == "element" else [node]
    return bisect_left(row, node.rank, key=RANK) + 1, len(row)


def _about(context: Context, cause: str) -> RuleSetError:
    return RuleSetError(cause, line=context.line, source=context.source)
