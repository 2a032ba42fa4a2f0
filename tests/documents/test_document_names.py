"""How names in rules find elements, and the warnings for those that cannot."""

import pytest

from srml_pg.documents.ruleset import RuleSetWarning
from tests.documents.document_samples import (
    ORDER,
    ORDER_TYPES,
    brief,
    element,
    field,
    fixing,
    on,
    ruleset,
)

SHOP = 'targetNamespace="urn:shop" xmlns:s="urn:shop"'


def warnings_of(rules, document):
    with pytest.warns(RuleSetWarning) as caught:
        result = rules.validate(document)
    assert result.warnings == tuple(str(each.message) for each in caught)
    return result.warnings


@pytest.mark.parametrize("prefix", ["", "s:"])
@pytest.mark.parametrize(
    ("document", "path"),
    [
        ('<r xmlns="urn:shop"><a>1</a></r>', "/r/a"),
        ('<x:r xmlns:x="urn:shop"><x:a>1</x:a></x:r>', "/x:r/x:a"),
    ],
)
def test_any_prefix_or_none_finds_the_target_namespace(prefix, document, path):
    rules = ruleset(
        on(f"{prefix}r", f'id="a" target="{prefix}a" value="2"'),
        element("r", field("a")),
        f'{SHOP} elementFormDefault="qualified"',
    )
    assert brief(rules.validate(document).violations) == [("a", path, "1", "2")]


def test_unqualified_children_of_a_qualified_root():
    rules = ruleset(on("r", fixing("b", "a + 1")), element("r", field("a") + field("b")), SHOP)
    result = rules.correct('<r xmlns="urn:shop"><a xmlns="">1</a></r>')
    assert result.valid
    assert result.document == '<r xmlns="urn:shop"><a xmlns="">1</a><b xmlns="">2</b></r>'


@pytest.mark.parametrize("root", ["shop.item", "&quot;My Shop&quot;.&quot;item&quot;"])
def test_the_schema_of_a_table_is_ignored(root):
    assert not ruleset(on(root, 'assert="qty > 2"'), ORDER_TYPES).validate(ORDER).valid


def test_an_element_with_a_dot_in_its_name_comes_before_a_table():
    found = ruleset(on("a.b", 'assert="false()"')).validate("<r><a.b/><b/></r>").violations
    assert [each.path for each in found] == ["/r/a.b"]


def test_the_names_of_a_reference_follow_the_nesting():
    rules = ruleset(
        '<database><references><reference root="person" root_key="id" child="person" '
        'child_key="boss_id" root_as="boss" child_as="report"/></references></database>'
        + on("person", fixing("@team", "count(report)"), fixing("@under", "parent::boss/@id"))
    )
    assert rules.correct('<person id="1"><person id="2"/></person>').document == (
        '<person id="1" team="1"><person id="2" team="0" under="1"/></person>'
    )


def test_a_namespace_slip_gets_a_warning():
    (warning,) = warnings_of(ruleset(on("r", 'assert="false()"')), '<r xmlns="urn:shop"/>')
    assert "no rule matches" in warning
    assert '<r> is in the namespace "urn:shop"' in warning


@pytest.mark.parametrize(
    ("rules", "advice"),
    [
        (on("itme", 'assert="qty"'), 'no element "itme"; did you mean "item"?'),
        (on("item", 'assert="qyt > 0"'), 'no element "qyt" at that place; did you mean "qty"?'),
        (on("item", 'assert="@qty > 0"'), 'in documents, write "qty"'),
        (on("item", "assert=\"kind = 'tea'\""), 'in documents, write "@kind"'),
        (on("item", 'target="cots" value="1"'), 'did you mean "cost"?'),
        (on("item", 'assert="../@sun > 0"'), 'no attribute "sun"'),
        (on("order", 'assert="item[prise > 0]"'), 'did you mean "price"?'),
        (on("order", 'assert="sum(item/(qty * current()/qty))"'), 'no element "qty" at that place'),
        (on("order", 'assert="//prise"'), 'did you mean "price"?'),
        (on("order", 'xmlns:p="urn:p" assert="p:item"'), "is in no namespace"),
    ],
)
def test_a_name_that_the_xsd_cannot_hold_gets_a_warning(rules, advice):
    matching = on("order", 'assert="true()"')
    (warning,) = warnings_of(ruleset(rules + matching, ORDER_TYPES), ORDER)
    assert warning.startswith("line 2, rule ")
    assert advice in warning


def test_names_that_the_xsd_allows_get_none():
    rules = ruleset(
        on("r", 'assert="not(open/any/thing | part/extra | /r/part/a | part/a/../@id)"'),
        element("r", '<xs:element name="open"/>' + field("part", "base"))
        + f'<xs:complexType name="base"><xs:sequence>{field("a")}</xs:sequence>'
        '<xs:attribute name="id"/></xs:complexType>'
        '<xs:complexType name="more"><xs:complexContent><xs:extension base="base">'
        f"<xs:sequence>{field('extra')}</xs:sequence></xs:extension></xs:complexContent>"
        "</xs:complexType>",
    )
    assert rules.validate("<r/>").warnings == ()
