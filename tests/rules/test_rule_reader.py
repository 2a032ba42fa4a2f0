import pkgutil
import random
import re
from pathlib import Path

import pytest
from lxml import etree

from srml_pg import limits
from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.expressions.parser import parse_expression
from srml_pg.expressions.printer import show
from srml_pg.expressions.signatures import SIGNATURES
from srml_pg.rules import grammar
from srml_pg.rules.model import Reference, TableDeclaration
from srml_pg.rules.printer import show_rule
from srml_pg.rules.reader import read_definition
from srml_pg.xml.elements import SRML
from tests.rules.rule_texts import (
    WORKSHOP,
    appinfo,
    bare,
    cases,
    refusal,
    resolver_of,
    verbose,
    xsd,
)

GRAMMAR = pkgutil.get_data("srml_pg.rules", "srml.xsd")
MANUAL = (Path(__file__).parents[2] / "docs" / "language.md").read_text(encoding="utf-8")


def only_rule(rules, root="order"):
    (rule,) = read_definition(bare(rules, root)).rules
    return rule


def test_a_whole_file():
    definition = read_definition(WORKSHOP, name="workshop.xsd")
    assert {rule.id: show_rule(rule) for rule in definition.rules} == {
        "job_large": "job: @large := if (count(part) > '5') then 'true' else @large",
        "closed": "job: assert $old/@state != 'closed' [on update delete]",
        "part_cost": "part: cost = hours * ../@rate div 60; and cost = -credit",
        "part_hours_check": "part: assert hours > 0 [deferred]",
        "part_hours_check_2": "part: assert hours < 100",
    }
    first = definition.rules[0]
    assert (first.line, first.source, first.match_any) == (17, "workshop.xsd", True)
    assert first.instances[0].message == ("Größe of job ", parse_expression("@id"), " is wrong")
    assert definition.tables[1] == TableDeclaration("part", ("job_id", "position"), 9)
    assert definition.references == (Reference("job", ("id",), "part", ("job_id",), line=12),)


@pytest.mark.parametrize(
    "saved",
    [
        WORKSHOP.encode("utf-8-sig"),
        WORKSHOP.encode("utf-16"),
        WORKSHOP.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        WORKSHOP.replace("\n", "\r\n").encode(),
        WORKSHOP.replace("srml:", "r:").replace("xmlns:srml", "xmlns:r"),
        WORKSHOP.replace("<srml:srml-def", f'<srml-def xmlns="{SRML}"').replace("srml:", ""),
        WORKSHOP.replace(">true<", "> tr<!-- x -->ue\t<").replace(">5<", "><![CDATA[5]]><"),
        re.sub(
            r' (root|name|mode|op|key|on)="([^"]*)"(?=.*</xs:app)',
            r' \1=" \2 "',
            WORKSHOP,
            flags=re.S,
        ),
    ],
    ids=["bom", "utf-16", "latin-1", "crlf", "prefix", "default", "comments", "padding"],
)
def test_the_same_file_saved_differently(saved):
    clean, other = read_definition(WORKSHOP), read_definition(saved)
    assert (other.rules, other.tables) == (clean.rules, clean.tables)


@pytest.mark.parametrize(("rules", "cause"), cases("refused_rules.txt"))
def test_refusal_has_cause_and_place(rules, cause):
    error = refusal(bare(verbose(rules) if rules.startswith("<expr") else rules), name="r.xml")
    assert cause in error.cause
    assert (error.source, error.line) == ("r.xml", 3)


def test_an_error_names_its_rule_and_its_own_line():
    error = refusal(
        WORKSHOP.replace("../credit", "string-lenght(a)").replace(
            '-def name="cost"', '-def id="c" name="cost"'
        )
    )
    assert (error.rule, error.line, error.position) == ("c", 45, 0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (xsd(appinfo(f'<srml-def xmlns="{SRML}/"/>')), f'SRML\'s is "{SRML}"'),
        (xsd(appinfo(f'<srmldef xmlns="{SRML.lower()}"/>')), "SRML's is"),
        (xsd(appinfo('<rules-for root="a"/>')), "is in no namespace"),
        (xsd(appinfo('<rule assert="a"/>')), "is in no namespace"),
        (xsd(appinfo(f'<srmldef xmlns="{SRML}"/>')), 'did you mean "srml-def"'),
        (xsd(appinfo(f'<rule xmlns="{SRML}" assert="a"/>')), "belongs in <rules-for>"),
        (xsd(f'<srml-def xmlns="{SRML}"/>'), "must be inside xsd:annotation/xsd:appinfo"),
        (xsd(appinfo(f'<srml-def xmlns="{SRML}"/>').replace("appinfo", "documentation")), "inside"),
        ("\n<srml-def/>", "is in no namespace"),
        ("\n<order/>", "not xsd:schema or srml-def"),
        (xsd('<xs:include schemaLocation="b.xsd"/>'), 'cannot include "b.xsd"'),
        (xsd('<xs:override schemaLocation="b.xsd"/>'), "not supported"),
    ],
)
def test_rules_in_the_wrong_place_are_not_skipped(text, cause):
    error = refusal(text)
    assert cause in error.cause
    assert error.line == 2


def test_other_vocabularies_are_left_alone():
    foreign = '<pattern xmlns="http://purl.oclc.org/dsdl/schematron"><rule/></pattern><note/>'
    text = xsd(appinfo(foreign + bare('<rule assert="a" p:owner="billing"/>')))
    assert [rule.id for rule in read_definition(text).rules] == ["order_a_check"]


@pytest.mark.parametrize(
    ("op", "expected"),
    [
        ("not-equal", "a != b"),
        ("less-equal", "a <= b"),
        ("mod", "a mod b"),
        ("xor", "boolean(a) != boolean(b)"),
        ("concat", "concat(a, b)"),
        ("ends-with", "ends-with(a, b)"),
    ],
)
def test_binary_op(op, expected):
    operands = '<expr><value-ref path="../a"/></expr><expr><value-ref path="../b"/></expr>'
    rule = only_rule(verbose(f'<expr><binary-op op="{op}">{operands}</binary-op></expr>'))
    assert show(rule.instances[0].expr) == expected


@pytest.mark.parametrize(
    ("op", "data", "text"),
    [
        ("equal", "<data>\n   a  b\n  </data>", "a  b"),
        ("equal", "<data> a </data>", "a"),
        ("equal", "<data>\n  </data>", ""),
        ("contains", "<data> </data>", " "),
        ("equal", '<data xml:space="preserve"> a\n</data>', " a\n"),
        ("concat", "<data>, </data>", ", "),
        ("concat", "<data>\n  -\n</data>", "-"),
    ],
)
def test_padding_of_data(op, data, text):
    operands = f"<expr><instance-value/></expr><expr>{data}</expr>"
    rule = only_rule(verbose(f'<expr><binary-op op="{op}">{operands}</binary-op></expr>'))
    assert tree.Literal(text) in tree.operands(rule.instances[0].expr)


@pytest.mark.parametrize(
    ("root", "target", "test", "shown", "rule_id"),
    [
        ("p:Order", "p:Sum/@unit", ("Order", "urn:p", "p"), "p:Sum/@unit", "Order_Sum_unit"),
        ("sales.order", "null", ("sales.order",), "child::null", "sales_order_null"),
        ("&quot;A:b&quot;.c", "@unit price", ('"A:b".c',), '@"unit price"', "A_b_c_unit_price"),
        ("2024 sales", "&quot;km/h&quot;", ("2024 sales",), 'child::"km/h"', "2024_sales_km_h"),
        ("note", ".", ("note",), ".", "note"),
    ],
)
def test_names(root, target, test, shown, rule_id):
    rule = only_rule(f'<rule target="{target}" value="1"/>', root)
    assert (rule.root, show(rule.target), rule.id) == (tree.NameTest(*test), shown, rule_id)


def test_a_generated_id_gives_way_to_a_written_one():
    text = bare('<rule target="a" value="1"/><rule id="order_a" assert="b"/><rule assert="1"/>')
    assert [r.id for r in read_definition(text).rules] == ["order_a_2", "order_a", "order_check"]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('<rule assert="qty>0" message=" "/>', "order must satisfy qty > 0"),
        ('<rule target="big" value="qty>9"/>', "big must equal (qty > 9)"),
        (verbose("<expr><reg-eval>abs(#{.})</reg-eval></expr>"), "a must equal abs(a)"),
    ],
)
def test_default_message(rule, message):
    assert only_rule(rule).instances[0].message == (message,)


def test_a_rule_is_shown_on_one_line():
    rule = only_rule("<rule assert=\"a = 'x&#10;&#x9b;'\"/>")
    assert show_rule(rule) == r"order: assert a = 'x\n\x9b'"


def test_keys():
    def database(content):
        return f'<srml-def xmlns="{SRML}"><database>{content}</database></srml-def>'

    text = database("""<tables><table name="t" key='a, "b c"'/></tables>""")
    assert read_definition(text).tables[0].key == ("a", "b c")
    twice = '<tables><table name="t" key="a"/><table name="t" key="b"/></tables>'
    assert "declared twice" in refusal(database(twice)).cause
    link = '<references><reference root="a" root_key="x y" child="b" child_key="x"/></references>'
    assert "child_key has 1" in refusal(database(link)).cause


def including(rule_id, *others):
    includes = "".join(f'<xs:include schemaLocation="{other}"/>' for other in others)
    return xsd(includes + appinfo(bare(f'<rule id="{rule_id}" assert="a"/>')))


@pytest.mark.parametrize("name", ["a", None])
def test_diamonds_and_cycles_are_read_once(name):
    files = {"a": including("a", "b", "c"), "b": including("b", "d")}
    files |= {"c": including("c", "d", "b"), "d": including("d", "a")}
    definition = read_definition(files["a"], name=name, resolver=resolver_of(files))
    assert [(r.id, r.source) for r in definition.rules] == [
        ("a", name),
        *zip("bcd", "bcd", strict=True),
    ]
    assert definition.includes == ("b", "c", "d")


def test_errors_in_included_files_name_the_file():
    for content, cause in [(including("a"), "already used on line 4 of a"), ("<x", "malformed")]:
        error = refusal(including("a", "b"), name="a", resolver=resolver_of({"b": content}))
        assert error.source == "b"
        assert cause in error.cause


def test_limits():
    assert "larger than" in refusal(" " * (limits.MAX_BYTES + 1)).cause
    assert "10,000 rules" in refusal(bare('<rule assert="a"/>' * (limits.MAX_RULES + 1))).cause
    assert "2,000,000" in refusal(bare(f'<rule assert="{"a" * 90_000}"/>' * 23)).cause
    endless = xsd('<xs:include schemaLocation="x"/>')
    error = refusal(endless, name="x", resolver=lambda location, base: (base + location, endless))
    assert "1,000 files" in error.cause


def test_nested_elements_and_text_share_one_depth():
    def nested(levels, terms):
        inner = f"<expr><reg-eval>{'+'.join('1' * terms)}</reg-eval></expr>"
        opening, closing = '<expr><unary-op op="neg">', "</unary-op></expr>"
        return bare(verbose(opening * levels + inner + closing * levels))

    assert show_rule(read_definition(nested(120, 8)).rules[0]).count("-") == 120
    assert "levels deep" in refusal(nested(120, 9)).cause


def test_srml_xsd_declares_what_the_reader_reads():
    schema = read_definition(GRAMMAR).schema
    declared = etree.fromstring(GRAMMAR).iterchildren("{*}element")
    assert {element.get("name") for element in declared} == set(grammar.SHAPES)
    for name, shape in grammar.SHAPES.items():
        content = schema.root(f"{{{SRML}}}{name}").type
        attributes = content.attributes
        assert set(attributes) == {*shape.required, *shape.optional}
        assert {key for key in attributes if attributes[key].required} == set(shape.required)
        assert {e.name for place in content.children for e in place.elements} == set(shape.children)
        assert bool(content.simple) == shape.text
        for key, attribute in attributes.items():
            choices = {value for step in attribute.simple.enumerations for value in step}
            if attribute.simple.builtin == "boolean":
                choices = {"true", "false", "1", "0"}
            assert choices == set(grammar.CHOICES.get((name, key), ()))


def test_the_reader_accepts_nothing_that_srml_xsd_refuses():
    validator = read_definition(GRAMMAR).schema.validator()
    rng = random.Random(3)
    accepted = 0
    for _ in range(600):
        root = next(etree.fromstring(WORKSHOP.encode()).iter("{*}srml-def"))
        element, other = rng.sample(list(root.iterdescendants("{*}*")), 2)
        change = rng.randrange(5)
        if change == 0:
            element.getparent().remove(element)
        elif change == 1:
            element.append(etree.fromstring(etree.tostring(other, with_tail=False)))
        elif change == 2:
            element.tag = other.tag
        elif change == 3:
            element.attrib.update(other.attrib)
        else:
            element.attrib.clear()
        try:
            read_definition(etree.tostring(root))
        except RuleSetError:
            continue
        accepted += 1
        validator.assertValid(root)
    assert accepted > 100


@pytest.mark.parametrize("block", re.findall(r"```xml\n(.*?)```", MANUAL, re.S))
def test_examples_in_the_manual_load(block):
    if block.startswith("<srml:rules-for"):
        block = f'<srml:srml-def xmlns:srml="{SRML}">{block}</srml:srml-def>'
    assert read_definition(block).rules


def test_the_manual_lists_the_whole_language():
    words = set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", MANUAL))))
    assert words >= {*SIGNATURES, *grammar.SHAPES, *grammar.CHOICES["binary-op", "op"]}
