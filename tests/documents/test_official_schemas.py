"""XSDs as standards bodies publish them, and the documents that go with them."""

import io

import pytest
from lxml import etree

from srml_pg import RuleSet, RuleSetError
from srml_pg.documents.ruleset import XmlError
from tests.documents.document_samples import (
    brief,
    element,
    field,
    fixing,
    on,
    restriction,
    rule_file,
    ruleset,
)

pytestmark = pytest.mark.filterwarnings("ignore::srml_pg.documents.ruleset.RuleSetWarning")


def schema(body, attributes=""):
    return f'<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema" {attributes}>{body}</xs:schema>'


def read(directory, **files):
    for name, text in files.items():
        (directory / f"{name}.xsd").write_text(text)
    return RuleSet.from_file(directory / "main.xsd")


def agrees_with_lxml(directory, rules, *documents):
    """The verdicts, which must be libxml2's own."""
    theirs = etree.XMLSchema(file=str(directory / "main.xsd"))
    verdicts = [rules.validate(document).valid for document in documents]
    assert verdicts == [theirs.validate(etree.fromstring(document)) for document in documents]
    return verdicts


CODE = restriction("code", "xs:token", '<xs:pattern value="[A-Z]+"/>')
CODES = schema(CODE, 'targetNamespace="urn:codes"')
BY_URL = '<xs:import namespace="urn:codes" schemaLocation="https://example.invalid/codes.xsd"/>'
BY_PATH = '<xs:import namespace="urn:codes" schemaLocation="codes.xsd"/>'


@pytest.mark.parametrize("imports", [BY_PATH + BY_URL, BY_URL + BY_PATH])
def test_a_namespace_that_is_here_is_not_looked_for_at_its_url(tmp_path, imports):
    main = schema(imports + field("a", "c:code"), 'xmlns:c="urn:codes"')
    rules = read(tmp_path, main=main, codes=CODES)
    assert [rules.validate(f"<a>{text}</a>").valid for text in ("AB", "ab")] == [True, False]


def test_a_namespace_that_is_nowhere_else_is_still_refused(tmp_path):
    with pytest.raises(RuleSetError, match="URLs are never fetched"):
        read(tmp_path, main=schema(BY_URL + field("a")))


def test_the_attributes_of_xml_itself_are_known(tmp_path):
    xml = 'namespace="http://www.w3.org/XML/1998/namespace"'
    imported = f'<xs:import {xml} schemaLocation="https://example.invalid/xml.xsd"/>'
    rules = read(
        tmp_path, main=schema(imported + element("a", "", '<xs:attribute ref="xml:lang"/>'))
    )
    assert [rules.validate(f'<a xml:lang="{x}"/>').valid for x in ("de-AT", "a b")] == [True, False]


def test_the_external_dtd_of_a_schema_is_left_unread(tmp_path):
    (tmp_path / "XMLSchema.dtd").write_text('<!ENTITY secret "xs:int">')
    doctype = """<!DOCTYPE xs:schema PUBLIC "-//W3C//DTD XMLSchema 200102//EN" "XMLSchema.dtd" [
        <!ENTITY amount "xs:decimal"> <!ENTITY % p "">]>"""
    rules = read(tmp_path, main=doctype + schema(field("a", "&amount;")))
    assert agrees_with_lxml(tmp_path, rules, "<a>1.5</a>", "<a>x</a>") == [True, False]
    with pytest.raises(RuleSetError, match="secret"):
        read(tmp_path, main=doctype + schema(field("a", "&secret;")))


def test_redefinitions_build_on_each_other(tmp_path):
    def redefine(location, body):
        return f'<xs:redefine schemaLocation="{location}.xsd">{body}</xs:redefine>'

    def group(content):
        return f'<xs:group name="parts"><xs:sequence>{content}</xs:sequence></xs:group>'

    base = CODE + group(field("code", "code")) + field("r", "record")
    base += '<xs:complexType name="record"><xs:group ref="parts"/></xs:complexType>'
    middle = restriction("code", "code", '<xs:pattern value=".{2,3}"/>')
    middle += group('<xs:group ref="parts"/>' + field("n", "xs:int"))
    main = restriction("code", "code", '<xs:pattern value="A.*"/>')
    main += f"""<xs:complexType name="record"><xs:complexContent><xs:extension base="record">
        <xs:sequence>{field("r", "record", 'minOccurs="0"')}</xs:sequence>
        </xs:extension></xs:complexContent></xs:complexType>"""
    rules = read(
        tmp_path,
        base=schema(base),
        middle=schema(redefine("base", middle)),
        main=schema(redefine("middle", main)),
    )
    documents = [f"<r><code>{code}</code><n>1</n></r>" for code in ("AB", "Ab", "ABCD", "BC")]
    documents += ["<r><code>AB</code></r>", documents[0].replace("</r>", documents[3] + "</r>")]
    assert agrees_with_lxml(tmp_path, rules, *documents) == [True] + [False] * 5


def test_a_schema_without_a_global_element_accepts_no_document_unless_it_only_carries_rules(
    tmp_path,
):
    rules = read(tmp_path, main=schema(CODE))
    assert agrees_with_lxml(tmp_path, rules, "<a/>", "<code>AB</code>") == [False, False]
    assert ruleset(on("a", 'assert="true()"'), "").validate("<a/>").valid


@pytest.mark.parametrize("second", ['fixed="b"', ""])
def test_siblings_of_one_name_each_have_their_own_fixed_value(tmp_path, second):
    siblings = field("k", "xs:token", 'fixed="a"') + field("k", "xs:token", second)
    rules = read(tmp_path, main=schema(element("r", siblings)))
    pairs = [(a, b) for a in ("a", "b", "c", "") for b in ("a", "b", "c", "")]
    verdicts = agrees_with_lxml(
        tmp_path, rules, *(f"<r><k>{a}</k><k>{b}</k></r>" for a, b in pairs)
    )
    assert verdicts.count(True) == (4 if second else 8)


def test_such_a_fixed_value_is_compared_as_a_value():
    rules = ruleset("", element("r", field("k", more='fixed="1"') + field("k", more='fixed="2"')))
    assert rules.validate("<r><k>1.0</k><k>2.00</k></r>").valid
    found = rules.validate("<r><k>2</k><k>2</k></r>").violations
    assert [(each.path, each.message) for each in found] == [("/r/k[1]", "The value must be 1")]


@pytest.mark.parametrize(
    ("base", "pattern", "value", "written"),
    [
        ("decimal", r"\d+\.\d{2}", "25", "25.00"),
        ("decimal", r"\d+\.\d{2}", "2.5", "2.50"),
        ("decimal", r"[+\-]\d+(\.\d)?", "3", "+3"),
        ("int", r"\d{4}", "25", "0025"),
        ("boolean", "[01]", "true()", "1"),
    ],
)
@pytest.mark.parametrize("given", ["", "<v>0.000</v>"])
def test_a_correction_is_spelled_as_its_pattern_wants(base, pattern, value, written, given):
    types = restriction("t", f"xs:{base}", f'<xs:pattern value="{pattern}"/>')
    rules = ruleset(on("r", fixing("v", value)), types + element("r", field("v", "t")))
    result = rules.correct(f"<r>{given}</r>")
    assert (result.document, result.violations) == (f"<r><v>{written}</v></r>", ())


MONEY = """<xs:complexType name="money"><xs:simpleContent><xs:extension base="xs:decimal">
    <xs:attribute name="currency" use="required"/>
    <xs:attribute name="list" use="required" fixed="ISO"/>
    </xs:extension></xs:simpleContent></xs:complexType>"""
BILL = MONEY + element(
    "bill", field("line", "money", 'maxOccurs="9"') + field("total", "money", 'minOccurs="0"')
)
TOTAL = 'id="total" ' + fixing("total", "sum(line)")


def bill(*currencies):
    return "<bill>" + "".join(f'<line currency="{c}" list="ISO">2</line>' for c in currencies)


def test_a_new_amount_gets_the_currency_of_those_around_it():
    result = ruleset(on("bill", TOTAL), BILL).correct(bill("EUR", "EUR") + "</bill>")
    assert (
        result.document == bill("EUR", "EUR") + '<total currency="EUR" list="ISO">4</total></bill>'
    )
    assert result.valid


def test_a_currency_is_not_guessed_but_a_rule_may_give_it():
    mixed = bill("EUR", "USD") + "</bill>"
    result = ruleset(on("bill", TOTAL), BILL).correct(mixed)
    assert (result.document, brief(result.violations)) == (
        mixed,
        [("total", "/bill/total", None, "4")],
    )
    told = ruleset(on("bill", TOTAL, fixing("total/@currency", "line[2]/@currency")), BILL)
    result = told.correct(mixed)
    assert result.valid
    assert etree.fromstring(result.document).find("total").get("currency") == "USD"


def test_a_text_may_be_longer_than_ten_megabytes():
    types = element("r", field("file", "xs:base64Binary") + field("n"))
    rules = ruleset(on("r", 'id="n" assert="n = 1"') + on("n", fixing(".", "2")), types)
    document = f"<r><file>{'QUJD' * 3_300_000}</file><n>3</n></r>".encode()
    result = rules.correct(document)
    assert [each.rule for each in result.violations] == ["n"]
    assert result.document == document.replace(b">3<", b">2<")
    parts = ruleset(on("n", 'id="n" assert=". = 1"'), types).stream(io.BytesIO(document))
    assert [each.rule for part in parts for each in part.violations] == ["n"]


def test_a_long_file_may_be_no_deeper_than_a_short_one():
    with pytest.raises(XmlError, match="more than 256 deep"):
        ruleset("").validate("<a>" * 300 + " " * 3_000_000 + "</a>" * 300)


def test_every_file_applies_and_bare_rules_take_the_types_of_the_xsd():
    short = schema(element("bill", '<xs:any maxOccurs="2" processContents="skip"/>'))
    cap = rule_file(on("bill", 'id="total" assert="total &lt; 3" severity="warning"'))
    files = [cap, schema(BILL), rule_file(on("bill", TOTAL)), short]
    result = RuleSet.from_string(*files).correct(bill("EUR", "EUR") + "</bill>")
    assert '<total currency="EUR"' in result.document
    assert [(v.rule, v.severity) for v in result.violations] == [
        ("xsd", "error"),
        ("total", "warning"),
    ]
    assert RuleSet.from_string(*files[:3]).validate(result.document).valid
