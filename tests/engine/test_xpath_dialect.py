"""Schematron's XPath gives what Saxon gives, and in version 1.0 what libxml2 gives."""

import math
import random
from collections import Counter
from functools import cache
from pathlib import Path
from xml.sax.saxutils import quoteattr

import pytest
from lxml import etree
from saxonche import PySaxonApiError

from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.xpath import casts
from srml_pg.engine.xpath.compiler import XPathCompiler
from srml_pg.engine.xpath.nodes import Document, XNode
from srml_pg.engine.xpath.regexes import replace
from srml_pg.engine.xpath.scope import XPathScope
from srml_pg.errors import RuleSetError
from srml_pg.expressions.xpath_parser import StaticContext, parse_xpath
from srml_pg.expressions.xpath_signatures import SIGNATURES
from srml_pg.expressions.xpath_signatures import TYPES as CAST_TYPES
from tests.saxon import processor

CASES = Path(__file__).parent / "cases"
TEXT = (CASES / "shipment.xml").read_text(encoding="utf-8")
LINES = (CASES / "xpath.txt").read_text(encoding="utf-8").splitlines()
EXPRESSIONS = [line for line in LINES if not line.startswith("#")]
NAMESPACES = {"xs": "http://www.w3.org/2001/XMLSchema", "c": "urn:customs"}
TYPES = ("untypedAtomic", "boolean", "integer", "decimal", "double", "float")
ROOT = etree.fromstring(TEXT.encode())
DOCUMENT = Document(ROOT)


def computed(text, version=3):
    expr = parse_xpath(text, StaticContext(version, NAMESPACES, {}, None))
    scope = XPathScope(DOCUMENT, None, {})
    scope.current = DOCUMENT.all_elements[0]
    return XPathCompiler(version, {}).program(expr, "items")(scope.current, scope)


def ours(text):
    def shown(item):
        if not isinstance(item, XNode):
            type = casts.type_of(item)
            return f"{type if type in TYPES else ''}:{casts.string(item)}"
        above = item.select("ancestor-or-self", NODE)
        before = sum(
            len(each.select("preceding-sibling", NODE)) * 7**n for n, each in enumerate(above)
        )
        return f"{len(above)}.{before}.{item.name()[2]}"

    try:
        return "|".join(map(shown, computed(text)))
    except CannotCompute:
        return "error"


NODE = parse_xpath("node()", StaticContext(2, {}, {}, None)).test
SHOWN = f"""string-join(for $item in $items return if ($item instance of node())
    then (let $above := reverse($item/ancestor-or-self::node()) return count($above) || '.'
        || sum(for $n in 1 to count($above) return count($above[$n]/preceding-sibling::node())
            * xs:integer(math:pow(7, $n - 1))) || '.' || local-name($item))
    else ({"".join(f"if ($item instance of xs:{t}) then '{t}' else " for t in TYPES)} '')
        || ':' || string($item), '|')"""


@cache
def saxons_document():
    return processor().parse_xml(xml_text=TEXT, encoding="utf-8")


def saxons(text):
    stylesheet = f"""<transform xmlns="http://www.w3.org/1999/XSL/Transform" version="3.0"
        xmlns:xs="{NAMESPACES["xs"]}" xmlns:c="urn:customs"
        xmlns:math="http://www.w3.org/2005/xpath-functions/math"><output method="text"/>
        <template match="/*"><variable name="items" select={quoteattr(text)}/>
        <value-of select={quoteattr(f"'=' || {SHOWN}")}/></template></transform>"""
    try:
        compiler = processor().new_xslt30_processor()
        program = compiler.compile_stylesheet(stylesheet_text=stylesheet, encoding="utf-8")
        return program.transform_to_string(xdm_node=saxons_document())[1:]
    except PySaxonApiError:
        return "error"


@pytest.mark.parametrize("text", EXPRESSIONS)
def test_an_expression_gives_what_saxon_gives(text):
    assert ours(text) == saxons(text)


def test_every_function_can_be_compiled():
    assert set(SIGNATURES) <= set(XPathCompiler(2, {}).functions)


AXES = """child descendant descendant-or-self parent ancestor ancestor-or-self self following
    following-sibling preceding preceding-sibling"""


def random_path(pick, depth=0):
    def step():
        test = pick.choice(("item", "box", "qty", "*", "*", "node()", "text()", "c:*"))
        text = pick.choice((test, test, "..", f"{pick.choice(AXES.split())}::{test}"))
        while depth < 2 and text != ".." and pick.random() < 0.3:
            inner = random_path(pick, depth + 1)
            options = ("1", "2", "last()", "position() > 1", "@sku = 'x'", inner, f"not({inner})")
            text += f"[{pick.choice((*options, f'count({inner})', f'. = {inner}'))}]"
        return text

    path = pick.choice(("", "", "/", "//", ".//", "//", "box/")) + step()
    for _ in range(pick.randrange(3)):
        path += pick.choice(("/", "/", "//")) + step()
    if depth < 2 and pick.random() < 0.2:
        path = f"({path} | {random_path(pick, depth + 1)})" + pick.choice(
            ("", "[2]", "/*", "//qty")
        )
    return path + pick.choice(("", "", "", "", "/@sku", "//@kg"))


def test_random_paths_select_what_saxon_selects():
    pick = random.Random(1)
    for _ in range(25):
        text = "(" + ", 0, ".join(random_path(pick) for _ in range(20)) + ")"
        assert "error" != ours(text) == saxons(text), text


def random_number(pick, depth=0):
    if depth > 2 or pick.random() < 0.3:
        exact = f"{pick.randrange(1, 10 ** pick.randrange(1, 7))}.{pick.randrange(1000)}"
        return pick.choice((exact, exact, "3", "100", "0.50", "2.5e0", "box/@kg", "(//price)[3]"))
    left, right = random_number(pick, depth + 1), random_number(pick, depth + 1)
    function = pick.choice(("round", "floor", "ceiling", "abs", "xs:decimal", "-"))
    operator = pick.choice(("+", "-", "*", "div", "div", "mod"))
    return pick.choice((f"{function}({left})", *[f"({left} {operator} {right})"] * 3))


def test_random_arithmetic_gives_saxons_digits():
    pick = random.Random(1)
    texts = [text for _ in range(400) if ours(text := random_number(pick)) != "error"]
    for start in range(0, len(texts), 20):
        text = f"({', '.join(texts[start : start + 20])})"
        # Whether a whole decimal is also an integer is left to each implementation.
        assert len({side(text).replace("integer", "decimal") for side in (ours, saxons)}) == 1, text


ARGUMENTS = """() 0 2 -1.5 2.5e0 number(()) (1e308*10) xs:float(1.5) '' 'b' '2' true()
    (1,2) ('a','b') @code @flag @sent note //qty (/) xs:date(@sent)
    xs:time('10:00:00Z') xs:duration('P1M1D')
    xs:dateTime('2024-01-31T12:00:00') xs:yearMonthDuration('P1M') xs:dayTimeDuration('PT90M')"""
OPERATORS = "+ - * div idiv mod = < eq ge to | is except and"


def random_call(pick):
    """Of any function, operator or cast on any values, so mostly on the wrong ones."""
    args = [pick.choice(ARGUMENTS.split()) for _ in range(4)]
    name = pick.choice([n for n in SIGNATURES if not n.startswith(("current-", "key", "generate"))])
    least, most = SIGNATURES[name]
    call = f"{name}({', '.join(args[: pick.randint(least, most or 4)])})"
    cast = f"xs:{pick.choice(sorted(CAST_TYPES))}({args[0]})"
    return pick.choice((call, call, cast, f"{args[0]} {pick.choice(OPERATORS.split())} {args[1]}"))


def test_no_value_in_the_wrong_place_raises_anything_else():
    pick, outcomes = random.Random(1), Counter()
    for text in (random_call(pick) for _ in range(4000)):
        for version in (1, 2):
            try:
                outcomes[bool(list(map(str, computed(text, version))))] += 1
            except (CannotCompute, RuleSetError):
                outcomes[None] += 1
    assert min(outcomes[True], outcomes[None]) > 1000


def random_version_1(pick, depth=0):
    leaves = ("1", "2.5", "'2'", "''", "'x'", "true()", "@code", "@flag", "//qty", "//price", "no")
    if depth > 2 or pick.random() < 0.25:
        return pick.choice(leaves)
    a, b = random_version_1(pick, depth + 1), random_version_1(pick, depth + 1)
    operator = pick.choice(("=", "!=", "<", ">=", "+", "*", "-", "and", "or"))
    calls = [f"{name}({a})" for name in ("not", "number", "round", "floor", "string-length")]
    calls += [f"contains({a}, {b})", f"substring('abcdef', {a}, {b})", "sum(//box/@kg)"]
    calls += ["name(//box/*)", "normalize-space(//price)", "sum(//qty)", f"-({a})"]
    return pick.choice((f"({a} {operator} {b})", f"{a} {operator} {b}", pick.choice(calls)))


def test_version_1_gives_what_libxml2_gives():
    pick = random.Random(1)
    for text in (random_version_1(pick) for _ in range(1500)):
        if not isinstance(theirs := ROOT.xpath(text), list):
            (found,) = computed(text, 1)
            assert found == theirs or (math.isnan(found) and math.isnan(theirs)), text
            assert isinstance(found, bool) == isinstance(theirs, bool), text


@pytest.mark.parametrize(
    "text",
    [
        *("a IS NULL", "a is not null", "a <> 1", "a == 1", "a AND b", "NOT(a)", "not a", "a % 2"),
        *("a in (1, 2)", "a between 1 and 2", "a like 'x'", "a || b", "a::int", "a ~ 'x'"),
        *("coalesce(a, 1)", "lower(a)", "$old/a", "instance-value()", '@"a b"', "a < b < c"),
    ],
)
def test_no_spelling_of_srml_or_sql_means_anything(text):
    with pytest.raises(RuleSetError):
        computed(text, 2)


def test_a_long_chain_is_no_deep_tree():
    assert computed(" or ".join(f"@code = '{n:03}'" for n in range(2000, 0, -1))) == (True,)
    with pytest.raises(RuleSetError, match="levels deep"):
        computed("(" * 200 + "1" + ")" * 200)


def test_no_pattern_backtracks_without_end():
    assert replace("a" * 5000, "(a*)*b", "x") == "a" * 5000
