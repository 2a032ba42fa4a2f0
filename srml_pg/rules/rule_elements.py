"""`rule` and `rule-def` elements to rules. The grammar has already checked their shape."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager

from lxml import etree

from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.expressions.depth import check_depth
from srml_pg.expressions.lexer import NAME
from srml_pg.expressions.parser import parse_expression, parse_infix, parse_message
from srml_pg.expressions.printer import show, show_for
from srml_pg.expressions.signatures import call
from srml_pg.expressions.steps import name_test
from srml_pg.expressions.targets import QUOTED, from_root, parse_target
from srml_pg.expressions.tree import Expr, Message
from srml_pg.limits import MAX_NAME, MAX_TEXT
from srml_pg.rules import grammar
from srml_pg.rules.model import Instance, MatchPattern, Rule
from srml_pg.rules.printer import EVENTS, show_root
from srml_pg.xml.elements import XML_NAMESPACE, attribute, children, local_name, prefixes, text_of
from srml_pg.xml.parser import WHITE_SPACE

_LONGEST_DEFAULT_MESSAGE = 200


@contextmanager
def located(element: etree._Element, rule: str | None = None) -> Iterator[None]:
    """Give errors the element's line, unless they have a closer one."""
    try:
        yield
    except RuleSetError as error:
        error.line = error.line or element.sourceline
        error.rule = error.rule or rule
        raise


def read_root(rules_for: etree._Element) -> tree.NameTest:
    """The element, pattern or table of a `rules-for`. A table keeps its quotes and its schema."""
    with located(rules_for):
        name = _name(rules_for, "root") or ""
        if re.fullmatch(f"{NAME}:{NAME}", name):
            return name_test(name, prefixes(rules_for))
        if not re.search(r"[][/*|@(:]", re.sub(QUOTED, "", name)):
            return tree.NameTest(name)
    try:
        return MatchPattern(name, expr=parse_expression(name, prefixes(rules_for), ()))
    except RuleSetError as error:
        return MatchPattern(name, problem=error.cause)


def read_rule(element: etree._Element, root: tree.NameTest, source: str | None) -> Rule:
    """The rule of either element. Its id is empty if none was written."""
    with located(element):
        rule_id = _name(element, "id")
    with located(element, rule_id):
        on = frozenset((element.get("on") or "").split())
        for event in sorted(on):
            grammar.check_choice("event", event, EVENTS)
        corrects = attribute(element, "mode") == "correct"
        if corrects and on == {"delete"}:
            raise RuleSetError(
                'mode="correct" cannot go with on="delete": no row is left to correct'
            )
        variables = (tree.OLD,) if on else ()
        short = local_name(element) == "rule"
        name = _name(element, "target" if short else "name")
        target = parse_target(name, prefixes(element)) if name else None
        if target is None or short:
            instances = [_short_instance(element, root, target, variables, corrects)]
        else:
            instances = [_instance(each, target, variables) for each in children(element)]
        if not instances:
            raise RuleSetError("<rule-def> needs at least one <rule-instance>")
    return Rule(
        id=rule_id or "",
        root=root,
        target=target,
        instances=tuple(instances),
        asserts="assert" in element.attrib,
        corrects=corrects,
        match_any=attribute(element, "match") == "any",
        on=on,
        deferred=attribute(element, "deferred") in ("true", "1"),
        line=element.sourceline,
        source=source,
        severity=attribute(element, "severity") or "error",
    )


def _name(element: etree._Element, key: str) -> str | None:
    name = attribute(element, key)
    if name and len(name) > MAX_NAME:
        raise RuleSetError(f'"{key}" is longer than the limit of {MAX_NAME:,} characters')
    return name


def _short_instance(
    element: etree._Element,
    root: tree.NameTest,
    target: Expr | None,
    variables: tuple[str, ...],
    corrects: bool,
) -> Instance:
    value, condition = element.get("value"), element.get("assert")
    if value and condition:
        raise RuleSetError('a rule takes "value" or "assert", not both')
    if not value and not condition:
        raise RuleSetError('a rule needs "assert", or "target" and "value"')
    if value and target is None:
        raise RuleSetError('"value" needs a "target"; for a condition, write "assert"')
    if condition and corrects:
        raise RuleSetError('"assert" gives no value to correct to; write "target" and "value"')
    expr = parse_expression(value or condition or "", prefixes(element), variables)
    message = parse_message(element.get("message", ""), prefixes(element), variables)
    parts = [part for part in (expr, *message) if isinstance(part, Expr)]
    if target is None and any(isinstance(e, tree.Target) for p in parts for e in tree.walk(p)):
        raise RuleSetError('instance-value() needs a "target"')
    if target is None or condition:
        return Instance(expr, message or _default(f"{show_root(root)} must satisfy {show(expr)}"))
    return Instance(expr, message or _must_equal(target, expr))


def _instance(element: etree._Element, target: Expr, variables: tuple[str, ...]) -> Instance:
    exprs = [child for child in children(element) if local_name(child) == "expr"]
    errors = [child for child in children(element) if local_name(child) != "expr"]
    with located(element):
        if len(exprs) != 1 or len(errors) > 1:
            raise RuleSetError(
                "<rule-instance> takes one <expr> and at most one <validation-error>"
            )
        expr = check_depth(_expression(exprs[0], target, variables))
    message: Message = ()
    for error in errors:
        with located(error):
            message = tuple(
                part if isinstance(part, str) else check_depth(from_root(part, target))
                for part in parse_message(text_of(error), prefixes(error), variables)
            )
    return Instance(expr, message or _must_equal(target, expr))


def _must_equal(target: Expr, expr: Expr) -> Message:
    return _default(f"{show(target)} must equal {show_for(expr, target)}")


def _default(text: str) -> Message:
    text = " ".join(text.split())
    too_long = len(text) > _LONGEST_DEFAULT_MESSAGE
    return (text[: _LONGEST_DEFAULT_MESSAGE - 3] + "..." if too_long else text,)


def _expression(wrapper: etree._Element, target: Expr, variables: tuple[str, ...]) -> Expr:
    """The tree for an `expr` element."""
    (element,) = children(wrapper)
    name, op = local_name(element), attribute(element, "op") or ""
    args = tuple([_expression(child, target, variables) for child in children(element)])
    with located(element):
        if name == "data":
            return tree.Literal(_data(element))
        if name == "instance-value":
            return tree.Target()
        if name == "value-ref":
            path = parse_expression(element.get("path", ""), prefixes(element), variables)
            return from_root(path, target)
        if name == "reg-eval":
            text = text_of(element).strip(WHITE_SPACE)
            return from_root(parse_infix(text, prefixes(element), variables), target)
        if name == "count-children":
            return tree.Call("count", (_children_named(element),))
        if name == "if-expr":
            return tree.If(*args)
        if op == "neg":
            return tree.Negate(*args)
        if op == "xor":
            return tree.Binary("ne", call("boolean", args[:1]), call("boolean", args[1:]))
        if op in grammar.BINARY_OPS:
            return tree.Binary(grammar.BINARY_OPS[op], *args)
        return call(op, args)


def _children_named(element: etree._Element) -> Expr:
    name = _name(element, "name") or ""
    if name == "*":
        return tree.Step("child", tree.NameTest(None))
    try:
        step = parse_target(name, prefixes(element))
    except RuleSetError:
        if re.fullmatch(f"{NAME}:{NAME}", name):
            raise
        step = None
    if not isinstance(step, tree.Step) or step.axis != "child":
        raise RuleSetError(f'"{name}" is not the name of a child; for a path, use count() instead')
    return step


def _data(element: etree._Element) -> str:
    """The text of `data`, without the padding that a pretty-printer or a typist adds.

    Blanks are meant where there is nothing else, and on one line in an operand of `concat`.
    """
    text = text_of(element)
    if len(text) > MAX_TEXT:
        raise RuleSetError(f"the text is longer than the limit of {MAX_TEXT:,} characters")
    trimmed = text.strip(WHITE_SPACE)
    _, operation, *_ = element.iterancestors()
    meant = "\n" not in text and (not trimmed or attribute(operation, "op") == "concat")
    return text if meant or element.get(f"{{{XML_NAMESPACE}}}space") == "preserve" else trimmed
