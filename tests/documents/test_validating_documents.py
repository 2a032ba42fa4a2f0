import io
from pathlib import Path

import pytest
from lxml import etree

from srml_pg import RuleSet, RuleSetError
from srml_pg.documents.ruleset import Finding, XmlError
from tests.documents.document_samples import (
    ORDER,
    ORDER_CORRECTIONS,
    ORDER_VIOLATIONS,
    ORDER_XSD,
    XSI,
    brief,
    element,
    field,
    fixing,
    on,
    rule_file,
    ruleset,
)

ORDERS = RuleSet.from_string(ORDER_XSD)
CORRECTED = ORDER.replace("<fee>3<", "<fee>0<")


def test_the_corrected_document_is_what_is_judged():
    result = ORDERS.validate(ORDER)
    assert not result.valid
    assert result.violations == (
        Finding("cost", "/order/item[2]/cost", 16, "15", "12", "The cost of Crème is wrong"),
    )
    assert brief(result.corrections) == ORDER_CORRECTIONS


def test_a_document_that_needs_only_corrections_is_valid():
    result = ORDERS.validate(ORDER.replace(">15<", ">12<"))
    assert result.valid
    assert brief(result.corrections) == [*ORDER_CORRECTIONS, ("sum", "/order/@sum", "28.5", "25.5")]


def test_each_form_of_document_comes_back_in_that_form(tmp_path):
    path = tmp_path / "order.xml"
    path.write_bytes(ORDER.encode())
    assert ORDERS.correct(ORDER).document == CORRECTED
    assert ORDERS.correct(ORDER.encode()).document == CORRECTED.encode()
    assert ORDERS.correct(path).document == CORRECTED.encode()
    assert path.read_bytes() == ORDER.encode()


@pytest.mark.parametrize("parse", [etree.parse, lambda file: etree.parse(file).getroot()])
def test_a_tree_is_copied_and_keeps_its_lines(parse):
    given = parse(io.BytesIO(f"<!-- top -->\n\n{ORDER}".encode()))
    before = etree.tostring(given)
    result = ORDERS.correct(given)
    assert type(result.document) is type(given)
    assert etree.tostring(result.document) == before.replace(b"<fee>3<", b"<fee>0<")
    assert etree.tostring(given) == before
    assert [each.line for each in result.violations] == [18]


def test_an_element_inside_a_tree_is_a_document_of_its_own():
    envelope = etree.fromstring(f"<envelope>{ORDER}</envelope>")
    assert brief(ORDERS.validate(envelope[0]).violations) == ORDER_VIOLATIONS


def test_text_never_names_a_file(tmp_path):
    (tmp_path / "order.xml").write_bytes(ORDER.encode())
    with pytest.raises(XmlError, match=r"pathlib\.Path"):
        ORDERS.validate(str(tmp_path / "order.xml"))


def test_the_xsd_comes_first_and_then_the_rules_in_file_order():
    rules = ruleset(
        on("b", 'id="second_element" assert=". > 5"')
        + on("a", 'id="first_element" assert=". > 5"'),
        element("r", field("a") + field("b") + field("c")),
    )
    found = rules.validate("<r><a>1</a><b>1</b><c>x</c></r>").violations
    assert [each.rule for each in found] == ["xsd:r/c", "second_element", "first_element"]


def test_the_xsd_judges_the_corrected_value():
    rules = ruleset(on("r", fixing("a", "2 + 2")), element("r", field("a")))
    result = rules.correct("<r><a>four</a></r>")
    assert (result.valid, result.document) == (True, "<r><a>4</a></r>")
    assert brief(result.corrections) == [("r_a", "/r/a", "four", "4")]
    assert "cannot" not in result.corrections[0].message


def test_a_rule_with_an_event_is_skipped():
    assert (
        ruleset(on("r", 'on="insert" assert="false()"', 'assert="true()"')).validate("<r/>").valid
    )


def test_a_cause_follows_the_message():
    rules = ruleset(on("r", 'target="@a" value="1 div @b" message="Bad share"'))
    (found,) = rules.validate('<r a="1" b="0"/>').violations
    assert found.message == "Bad share (cannot be computed: division by zero)"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_lines_past_65535_are_exact(line_end):
    text = ORDER.replace("<item", "\n" * 40_000 + "<item").replace("<qty>2", "<odd/>\n\n<qty>2")
    found = ORDERS.validate(text.replace("\n", line_end)).violations
    assert [(each.rule, each.line) for each in found] == [("xsd", 80_013), ("cost", 80_018)]


def test_types_are_inferred_up_a_nested_expression():
    def is_real(n):
        path = f'<expr><value-ref path="../term[{n}]/*/@type"/></expr>'
        return (
            f'<expr><binary-op op="equal">{path}<expr><data>real</data></expr></binary-op></expr>'
        )

    rules = ruleset(
        '<rules-for root="plus"><rule-def name="@type" mode="correct"><rule-instance><expr>'
        f'<if-expr><expr><binary-op op="or">{is_real(1)}{is_real(2)}</binary-op></expr>'
        "<expr><data>real</data></expr><expr><data>int</data></expr></if-expr>"
        "</expr></rule-instance></rule-def></rules-for>"
    )
    text = '<n type="real"/>'
    for _ in range(110):
        text = f'<plus type="int"><term><n type="int"/></term><term>{text}</term></plus>'
    result = rules.correct(text)
    assert result.valid
    assert result.document == text.replace('<plus type="int">', '<plus type="real">')


def test_corrections_that_never_settle_are_named():
    rules = ruleset(on("r", 'id="up" ' + fixing("@a", "@b + 1"), 'id="on" ' + fixing("@b", "@a")))
    with pytest.raises(RuleSetError, match="never settle: up, on"):
        rules.validate('<r a="1" b="1"/>')


def test_a_created_element_gets_its_own_rules():
    rules = ruleset(on("r", fixing("a", "1")) + on("a", fixing("@unit", "'kg'"), 'assert=". = 2"'))
    result = rules.correct("<r/>")
    assert result.document == '<r><a unit="kg">1</a></r>'
    assert [(each.path, each.line) for each in result.violations] == [("/r/a", 1)]


@pytest.mark.parametrize(
    ("content", "condition"),
    [
        ("<u> 1<!-- c -->0\n</u>", "u = 10 and u = '10' and string-length(u) = 2"),
        ("<u> a </u>", "u = 'a' and string-length(u/text()) = 3"),
        ("<u/>", "u = '' and exists(u)"),
        ("<s> a </s>", "s = ' a ' and s != 'a'"),
        ("<s>10</s>", "s &lt; '9'"),
        ("<s/>", "s = ''"),
        ("<n> 1.50 </n>", "n = 1.5 and string(n) = '1.5'"),
        ('<n xsi:nil="true"/>', "exists(n) and empty(n + 1) and not(n = 0) and sum(n) = 0"),
        ("<b>0</b>", "not(b) and exists(b)"),
        ("<d>2024-03-01</d>", "d - '2024-02-01' = 29"),
        ('<u xsi:type="xs:string">10</u>', "u &lt; '9'"),
        ("<n>1</n>", "n = 1 and empty(r/@n)"),
    ],
)
def test_values_have_their_declared_types(content, condition):
    optional = 'minOccurs="0" nillable="true"'
    types = {"u": "anyType", "s": "string", "n": "decimal", "b": "boolean", "d": "date"}
    fields = "".join(field(name, f"xs:{type}", optional) for name, type in types.items())
    rules = ruleset(
        on("r", f'id="holds" assert="{condition}"', f'id="opposite" assert="not({condition})"'),
        element("r", fields + '<xs:any namespace="##other" minOccurs="0"/>'),
    )
    text = f'<r {XSI} xmlns:xs="http://www.w3.org/2001/XMLSchema">{content}</r>'
    assert [each.rule for each in rules.validate(text).violations] == ["opposite"]


def test_an_xsd_without_elements_only_carries_rules():
    rules = ruleset(on("r", 'id="a" assert="a = 1"'), "")
    assert [each.rule for each in rules.validate("<r><a>2</a></r>").violations] == ["a"]


def test_includes_are_read_beside_the_rule_file(tmp_path):
    (tmp_path / "my types").mkdir()
    (tmp_path / "my types" / "r.xsd").write_text(
        '<!DOCTYPE xs:schema [<!ENTITY number "xs:decimal">]>'
        + rule_file("", element("r", field("a", "&number;")))
    )
    main = rule_file(on("r", fixing("a", "2")), '<xs:include schemaLocation="my%20types/r.xsd"/>')
    (tmp_path / "main.xsd").write_text(main)
    for rules in (
        RuleSet.from_file(str(tmp_path / "main.xsd")),
        RuleSet.from_string(main, base=tmp_path / "main.xsd"),
    ):
        assert rules.correct("<r><a>1</a></r>").document == "<r><a>2</a></r>"
    with pytest.raises(RuleSetError, match="nowhere to look"):
        RuleSet.from_string(main)


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("examples/**/*.xsd")), ids=lambda p: p.parent.name
)
def test_the_examples_are_plain_schemas(path):
    plain = etree.XMLSchema(file=str(path))
    assert not plain.validate(etree.Element("undeclared"))
    for document in path.parent.glob("*.xml"):
        plain.assertValid(etree.parse(document))
        assert not [
            v for v in RuleSet.from_file(path).validate(document).violations if "xsd" in v.rule
        ]
