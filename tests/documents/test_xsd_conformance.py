import random

import pytest
from lxml import etree

from srml_pg.documents import structure_validator
from tests.documents.document_samples import (
    ORDER_TYPES,
    XSI,
    brief,
    element,
    field,
    on,
    random_item,
    restriction,
    rule_file,
    ruleset,
)

ANY_RULE = on("r", 'assert="true()"')
MANY = 'minOccurs="0" maxOccurs="unbounded"'
DIGITS = restriction("digits", "xs:string", '<xs:pattern value="[0-9]+"/>')


@pytest.mark.parametrize("stride", [1, 200, 16_384])
def test_places_are_those_that_libxml2_finds_on_a_tree(stride, monkeypatch):
    monkeypatch.setattr(structure_validator, "_STRIDE", stride)
    declarations = ORDER_TYPES.replace('type="code"', 'type="xs:token"').replace(
        "xs:int", "xs:integer"
    )
    plain = etree.XMLSchema(etree.fromstring(rule_file("", declarations)))
    rules, pick = ruleset(on("order", 'assert="true()"'), declarations), random.Random(stride)
    for _ in range(40):
        items = [random_item(pick) + "loose" * (pick.random() < 0.05) for _ in range(8)]
        text = f"<order>{''.join(items)}</order>"
        plain.validate(etree.fromstring(text))
        found = {each.path.removesuffix("/@odd") for each in rules.validate(text).violations}
        assert found == {entry.path for entry in plain.error_log}, text


@pytest.mark.parametrize(
    ("type", "value", "valid"),
    [
        ("xs:integer", "9" * 60, True),
        ("xs:decimal", "0." + "3" * 60, True),
        ("xs:long", "9" * 60, False),
        ("xs:int", "\n 5 ", True),
        ("xs:date", " 2024-02-29\n", True),
        ("xs:date", "2023-02-29", False),
        ("xs:integer", "1.0", False),
        ("xs:decimal", "", False),
        ("xs:QName", "unbound:name", False),
        ("digits", "12<!-- c -->3", True),
        ("digits", "12a", False),
        ("size", " 01.0", True),
        ("size", "2", False),
        ("nested", "a" * 5000, False),
        ("small", "1" + "0" * 40, True),
        ("small", "1" + "0" * 39 + "1", False),
        ("either", "12", True),
        ("either", "true", True),
        ("either", "maybe", False),
    ],
)
def test_values_get_the_engines_verdict(type, value, valid):
    declarations = (
        element("r", field("a", type))
        + DIGITS
        + restriction("nested", "xs:string", '<xs:pattern value="(a|aa)*(a+)+b"/>')
        + restriction("size", "xs:decimal", '<xs:enumeration value="1"/>')
        + restriction("small", "xs:double", '<xs:maxInclusive value="1e40"/>')
        + '<xs:simpleType name="either"><xs:union memberTypes="digits xs:boolean"/></xs:simpleType>'
    )
    found = ruleset(ANY_RULE, declarations).validate(f"<r><a>{value}</a></r>").violations
    assert {each.path for each in found} == (set() if valid else {"/r/a"})


@pytest.mark.parametrize(
    ("content", "path"),
    [
        ('<plain xsi:type="digits">x</plain>', "/r/plain"),
        ("<open><undeclared><top>x</top></undeclared></open>", "/r/open/undeclared/top"),
        ('<open><undeclared mark="x"/></open>', "/r/open/undeclared/@mark"),
        ("<stand-in>x</stand-in>", "/r/stand-in"),
        ("<open><local>x</local></open>", None),
        ("<local/>", None),
        ('<top xsi:nil="true"/>', None),
    ],
)
def test_patterns_apply_wherever_their_type_does(content, path):
    members = (
        field("plain", "xs:string")
        + '<xs:element name="open"/><xs:element ref="top"/>'
        + field("local", "digits", 'default="1"')
    )
    declarations = (
        element("r", f"<xs:choice>{members}</xs:choice>")
        + field("top", "digits", 'nillable="true"')
        + '<xs:element name="stand-in" substitutionGroup="top"/>'
        + '<xs:attribute name="mark" type="digits"/>'
        + DIGITS
    )
    found = ruleset(ANY_RULE, declarations).validate(f"<r {XSI}>{content}</r>").violations
    assert [each.path for each in found] == ([path] if path else [])


def test_an_enumeration_of_names_goes_by_namespace():
    declarations = element("r", field("a", "name", MANY)) + restriction(
        "name", "xs:QName", '<xs:enumeration value="p:x"/>'
    )
    rules = ruleset(ANY_RULE, declarations, 'xmlns:p="urn:p"')
    found = rules.validate('<r xmlns:q="urn:p" xmlns:p="urn:q"><a>q:x</a><a>p:x</a></r>').violations
    assert [each.path for each in found] == ["/r/a[2]"]


def test_identifiers_and_keys_are_unique():
    declarations = element("r", field("id", "xs:ID", MANY) + field("key", more=MANY)).replace(
        "</xs:complexType>",
        '</xs:complexType><xs:unique name="u"><xs:selector xpath="key"/><xs:field xpath="."/>'
        "</xs:unique>",
    )
    text = "<r><id>a</id><id>b</id><id> a</id><key>1</key><key>1.0</key></r>"
    found = ruleset(ANY_RULE, declarations).validate(text).violations
    assert [each.path for each in found] == ["/r/id[3]", "/r/key[2]"]


def test_every_one_of_many_violations_is_reported():
    rules = ruleset(ANY_RULE, element("r", field("a", more=MANY)))
    found = rules.validate("<r>" + "<a>x</a>\n" * 5000 + "</r>").violations
    assert [each.line for each in found] == list(range(1, 5001))
    assert brief(found[-1:]) == [("xsd:r/a", "/r/a[5000]", "x", None)]


@pytest.mark.parametrize(("length", "valid"), [(300_000, True), (300_001, False)])
def test_a_long_text_full_of_references(length, valid):
    declarations = element("r", field("a", "long") + field("b")) + restriction(
        "long", "xs:string", f'<xs:length value="{length}"/>'
    )
    text = f"<r><a>{'&lt;é]]&gt;&#x41;' * 50_000}</a><b>x</b></r>"
    found = ruleset(ANY_RULE, declarations).validate(text).violations
    assert [each.path for each in found] == ["/r/a"] * (not valid) + ["/r/b"]
