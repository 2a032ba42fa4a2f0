"""Finds the names in rules that no document of the XSD could hold. Such a rule checks nothing."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from srml_pg.documents.element_types import XSI_NIL, Shapes
from srml_pg.documents.names import Names, local_part
from srml_pg.engine.cancellation import tick
from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions import tree as ast
from srml_pg.expressions.targets import joined, parts_of
from srml_pg.rules.model import Rule
from srml_pg.xsd.schema import Declaration, Type

Types = frozenset[Type] | None
"""The types that an expression's elements can have. None where the XSD leaves that open."""


def unknown_names(rules: Iterable[Rule], shapes: Shapes, names: Names) -> Iterator[str]:
    survey = _Survey(shapes, names)
    for rule in rules:
        for cause in survey.causes(rule):
            yield str(RuleSetError(cause, line=rule.line, source=rule.source, rule=rule.id))


class _Survey:
    def __init__(self, shapes: Shapes, names: Names) -> None:
        self._shapes = shapes
        self._names = names
        declared = (shape.type for same_tag in shapes.elements.values() for shape in same_tag)
        self._all = frozenset(type for type in declared if type and not type.is_any)
        self._causes: dict[str, None] = {}
        self._known: dict[object, Types] = {}

    def causes(self, rule: Rule) -> list[str]:
        tags = [tag for reading in self._names.roots(rule.root) for tag in reading]
        root = self._declared(tags, rule.root)
        if root:
            self._known = {ast.Call("current"): root}
            if rule.target:
                self._known[ast.Target()] = self._types(rule.target, root)
                holder = joined(parts_of(rule.target)[:-1])
                self._known[ast.Variable(ast.HOLDER)] = self._types(holder, root)
            for instance in rule.instances:
                for part in (instance.expr, *instance.message):
                    if isinstance(part, ast.Expr):
                        self._types(part, root)
        causes, self._causes = list(self._causes), {}
        return causes

    def _declared(self, tags: Iterable[str], test: ast.NameTest) -> Types:
        """The types of the elements with these tags, anywhere in the XSD."""
        elements = self._shapes.elements
        found = [shape.type for tag in tags for shape in elements.get(tag, ())]
        if not found:
            self._unknown(f'the XSD declares no element "{_shown(test)}"', test, elements)
        # A declaration without a type gives way to one that has it, as it does for tables.
        return frozenset(type for type in found if type in self._all) or None

    def _types(self, expr: ast.Expr, context: Types) -> Types:
        tick()
        match expr:
            case ast.ContextItem():
                return context
            case ast.Path(left, right):
                return self._types(right, self._types(left, context))
            case ast.Root():
                return frozenset()
            case ast.Target() | ast.Variable() | ast.Call("current"):
                return self._known.get(expr)
            case ast.Step(predicates=predicates) | ast.Filter(predicates=predicates):
                if isinstance(expr, ast.Step):
                    context = self._step(expr, context)
                else:
                    context = self._types(expr.base, context)
                for predicate in predicates:
                    self._types(predicate, context)
                return context
        for operand in ast.operands(expr):
            self._types(operand, context)
        return None

    def _step(self, step: ast.Step, context: Types) -> Types:
        test = step.test
        if context is None:
            return None
        if not isinstance(test, ast.NameTest) or test.local is None:
            anywhere = step.axis == "descendant-or-self" and not context
            return self._all if step.axis == "parent" or anywhere else None
        tags = self._names.tags(step.axis, test)
        if step.axis not in ("child", "attribute") or not context:
            return self._declared(tags, test)
        if XSI_NIL.removesuffix("nil") == f"{{{test.namespace}}}":
            return None
        found = _fields(context, step.axis)
        if not any(tag in found for tag in tags):  # An `xsi:type` may bring more.
            derived = [t for t in self._shapes.named_types if any(_extends(t, b) for b in context)]
            found = _fields((*context, *derived), step.axis)
        types = [declaration.type for tag in tags for declaration in found.get(tag, ())]
        if not types and (context is self._all or not any(_is_open(t, step.axis) for t in context)):
            self._missing(step, test, context, found)
        return frozenset(types) if types and not any(type.is_any for type in types) else None

    def _missing(
        self, step: ast.Step, test: ast.NameTest, context: frozenset[Type], found: Iterable[str]
    ) -> None:
        name, is_child = _shown(test), step.axis == "child"
        cause = f'the XSD has no {"element" if is_child else "attribute"} "{name}" at that place'
        other = _fields(context, "attribute" if is_child else "child")
        if any(tag in other for tag in self._names.tags(step.axis, test)):
            self._causes[f'{cause}; in documents, write "{"@" * is_child}{name}"'] = None
        else:
            self._unknown(cause, test, found)

    def _unknown(self, cause: str, test: ast.NameTest, tags: Iterable[str]) -> None:
        homes = {local_part(tag): tag for tag in tags}
        advice = did_you_mean(test.local or "", homes)
        if test.local in homes:
            space = homes[test.local].rpartition("}")[0][1:]
            home = f'the namespace "{space}"' if space else "no namespace"
            advice = f"; the one of that name is in {home}"
        self._causes[cause + advice] = None


def _fields(types: Iterable[Type], axis: str) -> dict[str, list[Declaration]]:
    found: dict[str, list[Declaration]] = {}
    for type in types:
        tick()
        children = (each for place in type.children for each in place.elements)
        for declaration in children if axis == "child" else type.attributes.values():
            found.setdefault(declaration.tag, []).append(declaration)
    return found


def _extends(type: Type, base: Type) -> bool:
    inherited = type.children[: len(base.children)] == base.children
    return inherited and all(type.attributes.get(t) is d for t, d in base.attributes.items())


def _is_open(type: Type, axis: str) -> bool:
    if axis == "attribute":
        return type.any_attribute
    return any(not place.elements for place in type.children)


def _shown(test: ast.NameTest) -> str:
    return f"{test.prefix}:{test.local}" if test.prefix else test.local or "*"
