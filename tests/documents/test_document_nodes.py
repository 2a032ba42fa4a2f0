"""Every axis and node test agrees with libxml2's XPath."""

import random

import pytest

from srml_pg.documents.nodes import AttributeNode, DocumentNode, TextNode
from srml_pg.documents.prepared_rules import Plan
from srml_pg.engine.evaluator import evaluate
from srml_pg.expressions.parser import parse_expression
from srml_pg.expressions.steps import AXES
from srml_pg.rules.reader import read_definition
from tests.documents.document_samples import rule_file

PREFIXES = {"p": "urn:p"}
TESTS = (
    "a",
    "b",
    "p:a",
    "*",
    "p:*",
    "node()",
    "text()",
    "comment()",
    "processing-instruction('i')",
)


def random_element(pick, depth=0):
    name = pick.choice(("a", "b", "p:a"))
    attributes = "".join(f' {n}="1"' for n in pick.sample(("a", "b", "p:a"), pick.randint(0, 2)))
    content = "".join(
        pick.choice(("t", "<!--c-->", "<?i d?>", "<?j d?>", *[random_element(pick, depth + 1)] * 4))
        for _ in range(pick.randint(0, 4 - depth))
    )
    return f"<{name}{attributes}>{content}</{name}>"


def ours(node):
    return node.element, node.part if isinstance(node, AttributeNode | TextNode) else None


def theirs(node):
    if isinstance(node, str):
        return node.getparent(), node.attrname or ("tail" if node.is_tail else "text")
    return node, None


@pytest.mark.parametrize("axis", AXES)
def test_an_axis_selects_what_libxml2_does(axis):
    pick, plan = random.Random(axis), Plan(read_definition(rule_file("")))
    selected = 0
    for _ in range(8):
        content = random_element(pick) + random_element(pick)
        tree = plan.parse(f'<!--top--><r xmlns:p="urn:p">{content}</r><?i end?>')
        for start in ("//a", "//text()", "(//*)[3]", "//comment()", "//@a", "/r"):
            if (start, axis) == ("//@a", "following"):
                continue  # libxml2 leaves out the owner's descendants, against the standard.
            for test in TESTS:
                path = f"{start}/{axis}::{test}"
                nodes = evaluate(parse_expression(path, PREFIXES), DocumentNode(tree))
                found = [ours(node) for node in nodes if not isinstance(node, DocumentNode)]
                expected = list(map(theirs, tree.root.xpath(path, namespaces=PREFIXES)))
                assert set(found) == set(expected), path
                selected += len(found)
    assert selected


@pytest.mark.parametrize(
    "path",
    [
        "a",
        "a[70]",
        "a[last()]",
        "a[. > 97]",
        "a | b",
        "(a)[3]/@n",
        "b/../a/preceding-sibling::*[1]",
    ],
)
def test_a_long_row_of_children(path):
    children = "".join(f'<a n="1">{number}</a>' for number in range(100))
    tree = Plan(read_definition(rule_file(""))).parse(f"<r><b/>{children}</r>")
    nodes = evaluate(parse_expression(f"/r/({path})"), DocumentNode(tree))
    assert list(map(ours, nodes)) == list(map(theirs, tree.root.xpath(path)))


def test_nodes_come_in_document_order():
    tree = Plan(read_definition(rule_file(""))).parse(
        '<r x="1" y="2">3<a z="4">5<b>6<!--7--></b>8</a>9<?i 10?>11</r>'
    )
    path = parse_expression("//processing-instruction() | //comment() | //text() | //@*")
    assert [n.value() for n in evaluate(path, DocumentNode(tree))] == list(map(str, range(1, 12)))
