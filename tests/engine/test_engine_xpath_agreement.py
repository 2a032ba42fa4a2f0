"""Generated expressions against elementpath, an independent XPath 2.0.

The generator stays out of the stated differences: it wraps node values in `string` or keeps them
small whole numbers, divides by powers of two and five, and rounds no negative half. elementpath
does not always sort the result of `/`, so a union sorts it wherever a position is taken.
"""

import random

import elementpath
import pytest
from lxml import etree
from plain_tree import tree

from srml_pg.documents.element_types import Shapes
from srml_pg.documents.names import Names
from srml_pg.documents.nodes import element_node
from srml_pg.documents.tree import Tree
from srml_pg.engine.compiler import Compiler
from srml_pg.engine.scope import Scope
from srml_pg.expressions.parser import parse_expression
from srml_pg.expressions.tree import NameTest

# Otherwise elementpath goes by the locale, which other tests' libraries change.
CODE_POINTS = "http://www.w3.org/2005/xpath-functions/collation/codepoint"

NAMES = ["a", "b", "c"]
AXES = [
    *["child"] * 4,
    *["parent", "ancestor", "ancestor-or-self", "descendant", "descendant-or-self", "self"],
    *["preceding-sibling", "following-sibling", "preceding", "following"],
]


def document(rng):
    ids = iter(range(1000))

    def element(depth, name):
        attributes = f'id="{next(ids)}" n="{rng.randint(-3, 6)}"'
        if rng.random() < 0.7:
            text = "".join(rng.choices("xyZ ", k=rng.randint(0, 4)))
            attributes += f' s="{text.strip()}"'  # Documents trim the padding of untyped values.
        width = rng.randint(depth, 4) if depth else 0
        inner = "".join(element(depth - 1, rng.choice(NAMES)) for _ in range(width))
        return f"<{name} {attributes}>{inner}</{name}>"

    return element(3, "top")


class Generator:
    def __init__(self, rng):
        self.rng = rng
        self.variables = []

    def pick(self, depth, leaves, *forms):
        """One form, with each {kind} in it generated in turn."""
        form = self.rng.choice(forms if depth > 0 and self.rng.random() < 0.85 else leaves)
        text, *holes = form.split("{")
        for hole in holes:
            kind, rest = hole.split("}")
            text += getattr(self, kind)(depth - 1) + rest
        return text

    def step(self, depth):
        step = f"{self.rng.choice(AXES)}::{self.rng.choice([*NAMES, '*'])}"
        places = ["", "", "", "[1]", "[2]", "[last()]", "[position() > 1]"]
        return step + self.pick(depth, places, *places, "[{truth}]", "[{truth}][1]")

    def nodes(self, depth):
        leaves = ["{step}", "{step}", "parent::*/*", "//a", "/top/*", ".", *self.variables * 3]
        return self.pick(
            depth,
            leaves,
            "{nodes}/{step}",
            "{nodes}/{step}",
            "{nodes}//b",
            "({nodes} | {nodes})",
            "({nodes})[{truth}]",
            "({nodes} | ())[2]",
            "(if ({truth}) then {nodes} else {nodes})",
        )

    def number(self, depth):
        return self.pick(
            depth,
            ["0", "1", "2", "3", "2.5", "count({nodes})"],
            "({number} + {number})",
            "({number} - {number})",
            "({number} * {number})",
            "({number} div 4)",
            "({number} div 5)",
            "(abs({number}) mod 3)",
            "(-{number})",
            "count({nodes})",
            "sum({nodes}/@n)",
            "sum({nodes}/(@n * 2))",
            "sum(preceding-sibling::*[{truth}]/@n)",
            "sum(following-sibling::a/*/@n)",
            "max((0, {nodes}/(@n + 0)))",
            "min((9, {nodes}/(@n + 0)))",
            "avg(({number}, {number}))",
            "count(distinct-values({nodes}/@n))",
            "round(abs({number}))",
            "floor({number})",
            "ceiling({number})",
            "string-length({text})",
            "(if ({truth}) then {number} else {number})",
        )

    def text(self, depth):
        return self.pick(
            depth,
            ["string('x')", "string('')", "string(' y Z')", "string(@s)", "name()"],
            "string(({nodes}/@s | ())[1])",
            "local-name(({nodes} | ())[last()])",
            "concat({text}, {text})",
            "substring({text}, count({nodes}))",
            "substring({text}, 2, count({nodes}))",
            "substring-before({text}, {text})",
            "substring-after({text}, {text})",
            "translate({text}, 'xy', 'Z')",
            "normalize-space({text})",
            "upper-case({text})",
            "lower-case({text})",
        )

    def comparison(self, depth):
        return self.rng.choice(["=", "!=", "<", "<=", ">", ">="])

    def quantified(self, depth):
        name, source = f"$v{self.rng.randrange(10**9)}", self.nodes(depth)
        self.variables.append(name)
        test = self.truth(depth)
        self.variables.pop()
        return f"({self.rng.choice(['some', 'every'])} {name} in {source} satisfies {test})"

    def truth(self, depth):
        return self.pick(
            depth,
            ["true()", "false()", "(@n > 1)", "exists(@s)", "boolean({nodes})"],
            "({number} {comparison} {number})",
            "({text} {comparison} {text})",
            "({nodes}/@n {comparison} {number})",
            "({nodes}/@n = {nodes}/@n)",
            "({truth} and {truth})",
            "({truth} or {truth})",
            "not({nodes})",
            "empty({nodes})",
            "contains({text}, {text})",
            "starts-with({text}, {text})",
            "ends-with({text}, {text})",
            "matches({text}, '^x|[yz]+$', 'i')",
            "{quantified}",
        )


def plain_nodes(xml):
    top = tree(xml)
    return [top, *top.descendants()]


def document_nodes(xml):
    parsed = Tree(xml, etree.fromstring(xml), Shapes(None), Names((), ()))
    return [element_node(parsed, element) for element in parsed.root.iter()]


@pytest.mark.parametrize("nodes_of", [plain_nodes, document_nodes])
@pytest.mark.parametrize("seed", range(8))
def test_generated_expressions_agree(seed, nodes_of):
    rng = random.Random(seed)
    xml = document(rng)
    theirs = etree.ElementTree(etree.fromstring(xml))
    pairs = list(zip(nodes_of(xml), theirs.iter(), strict=True))
    for _ in range(60):
        kind = rng.choice(["nodes", "number", "text", "truth"])
        text = getattr(Generator(rng), kind)(3)
        # One program and one set of memos serve all nodes, as they do in a judge.
        program, memos = Compiler().program(parse_expression(text), "items"), {}
        selector = elementpath.Selector(
            text, parser=elementpath.XPath2Parser, default_collation=CODE_POINTS
        )
        for node, element in rng.sample(pairs, 4):
            found = list(program(node, Scope(node, memos)))
            expected = list(selector.iter_select(theirs, item=element))
            if kind == "nodes":
                found = [n.select("attribute", NameTest("id"))[0].value() for n in found]
                expected = sorted((e.get("id") for e in expected), key=int)
            elif kind == "number":
                found, expected = [float(found[0])], pytest.approx([float(expected[0])])
            assert found == expected, (text, element.get("id"), xml)
