"""The axis and the node test of a step."""

from __future__ import annotations

from collections.abc import Mapping

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions.lexer import Tokens, unquote
from srml_pg.expressions.tree import REVERSE_AXES, KindTest, NameTest, NodeTest, Step
from srml_pg.xml.elements import XML_NAMESPACE

AXES = (
    *REVERSE_AXES,
    *("child", "attribute", "self", "descendant", "descendant-or-self"),
    *("following", "following-sibling"),
)
KINDS = ("node", "text", "comment", "processing-instruction")
RESERVED = ("true", "false", "null", "not")
"""Words that are not names at the start of a path, in any case. `child::true` is the name."""

PARENT = Step("parent", KindTest("node"))
DESCENDANTS = Step("descendant-or-self", KindTest("node"))


def read_step(
    tokens: Tokens, namespaces: Mapping[str, str], *, cast: bool = False
) -> tuple[str, NodeTest]:
    """Take a step up to its predicates. With `cast`, the `::` after its name is not an axis's."""
    if tokens.accept(".."):
        return PARENT.axis, PARENT.test
    axis = "attribute" if tokens.accept("@") else "child"
    named = not cast and axis == "child" and tokens.peek().kind == "name"
    if named and tokens.peek(1).text == "::":
        written = tokens.take()
        if written.text == "namespace":
            tokens.fail("the namespace axis is not supported; use namespace-uri()", written)
        if written.text not in AXES:
            tokens.fail(f'unknown axis "{written.text}"{did_you_mean(written.text, AXES)}', written)
        axis = written.text
        tokens.take()
    return axis, _read_test(tokens, namespaces)


def _read_test(tokens: Tokens, namespaces: Mapping[str, str]) -> NodeTest:
    token = tokens.take()
    if token.text == "*":
        return NameTest(None)
    if token.kind == "string" and unquote(token.text):
        return NameTest(unquote(token.text))  # @"unit price": a column that XML cannot spell.
    if token.kind != "name":
        tokens.fail("expected a name", token)
    if token.text in KINDS and tokens.accept("("):
        named = token.text == "processing-instruction" and tokens.peek().kind in ("string", "name")
        name = tokens.take() if named else None
        if not tokens.accept(")"):
            tokens.fail(f'expected ")" after "{token.text}("')
        text = None if name is None else unquote(name.text) if name.kind == "string" else name.text
        return KindTest(token.text, text)
    try:
        return name_test(token.text, namespaces)
    except RuleSetError as error:
        tokens.fail(error.cause, token)


def name_test(name: str, namespaces: Mapping[str, str]) -> NameTest:
    """The test for `local`, `prefix:local` or `prefix:*`."""
    prefix, _, local = name.rpartition(":")
    if not prefix:
        return NameTest(local)
    namespace = XML_NAMESPACE if prefix == "xml" else namespaces.get(prefix)
    if namespace is None:
        raise RuleSetError(
            f'the namespace prefix "{prefix}" is not declared{did_you_mean(prefix, namespaces)}'
        )
    return NameTest(None if local == "*" else local, namespace, prefix)
