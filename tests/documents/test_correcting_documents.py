"""A correction changes the target, and no other byte."""

import random

import pytest
from lxml import etree

from srml_pg import RuleSet
from tests.documents.document_samples import (
    ORDER_XSD,
    XSI,
    element,
    field,
    fixing,
    on,
    random_item,
    ruleset,
)

OPTIONAL = 'minOccurs="0"'


def corrected(rules, before):
    """The corrected text, which must itself need no correction and get the same verdicts."""
    result = rules.correct(before)
    again = rules.correct(result.document)
    assert (again.document, again.corrections) == (result.document, ())
    assert [(v.rule, v.message) for v in again.violations] == [
        (v.rule, v.message) for v in result.violations
    ]
    return result.document


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("<r><a>1</a></r>", "<r><a>7</a></r>"),
        ("<r><a>07.0</a></r>", "<r><a>07.0</a></r>"),
        ("<r ><a\n>\n  1\t</a ></r\n>", "<r ><a\n>\n  7\t</a ></r\n>"),
        ("<r><a> <!-- <a>1 --> 1 <?p 1?></a></r>", "<r><a> <!-- <a>1 --> 7 <?p 1?></a></r>"),
        ("<r><a>1<!---->2</a></r>", "<r><a>7<!----></a></r>"),
        ("<r><a> <![CDATA[ 1 ]]></a></r>", "<r><a> <![CDATA[ 7 ]]></a></r>"),
        ("<r><b><![CDATA[<a>]]></b><a>&#49;</a></r>", "<r><b><![CDATA[<a>]]></b><a>7</a></r>"),
        ("<r><a x='>' /></r>", "<r><a x='>' >7</a></r>"),
        ("<r><a></a><a>2</a></r>", "<r><a>7</a><a>7</a></r>"),
        (f'<r {XSI}><a xsi:nil="true"/></r>', f"<r {XSI}><a>7</a></r>"),
        (
            '<!DOCTYPE r [<!-- ] <a> --><!ENTITY e "1"><!ENTITY f "]>">]><r>&f;<a>&e;</a>&e;</r>',
            '<!DOCTYPE r [<!-- ] <a> --><!ENTITY e "1"><!ENTITY f "]>">]><r>&f;<a>7</a>&e;</r>',
        ),
        ("<r/>", "<r><a>7</a></r>"),
        ("<r>\r\n\t<b/>\r\n</r>", "<r>\r\n\t<b/>\r\n\t<a>7</a>\r\n</r>"),
        ("<r>\n <b/> <!-- b -->\n</r>", "<r>\n <b/> <!-- b -->\n <a>7</a>\n</r>"),
        ("<t>\n  <r/>\n</t>", "<t>\n  <r>\n    <a>7</a>\n  </r>\n</t>"),
        ("<t>\n  <r>\n  </r>\n</t>", "<t>\n  <r>\n    <a>7</a>\n  </r>\n</t>"),
        ("<r><a><b>1</b></a></r>", "<r><a><b>1</b></a></r>"),
    ],
)
def test_an_element(before, after):
    assert corrected(ruleset(on("r", fixing("a", "7"))), before) == after


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("<r b=' a=\"1\"' a = '1'/>", "<r b=' a=\"1\"' a = '&lt;\"&apos;&amp;&#10;!'/>"),
        ("<r/>", '<r a="&lt;&quot;\'&amp;&#10;!"/>'),
        ("<r\n  b='1' ></r>", "<r\n  b='1'\n  a='&lt;\"&apos;&amp;&#10;!' ></r>"),
    ],
)
def test_an_attribute(before, after):
    rules = ruleset(on("r", fixing("@a", "concat('&lt;&quot;', &quot;'&amp;&#10;!&quot;)")))
    assert corrected(rules, before) == after


@pytest.mark.parametrize(
    ("target", "before", "after"),
    [
        ("@a", '<r a="1" b="2"/>', '<r b="2"/>'),
        ("a", "<r>\n  <a>1</a>\n  <b/>\n</r>", "<r>\n  <b/>\n</r>"),
        ("a", "<r>x <a>1<!-- why --></a> y</r>", "<r>x <!-- why --> y</r>"),
    ],
)
def test_an_absent_value_removes_the_target(target, before, after):
    assert corrected(ruleset(on("r", fixing(target, "()"))), before) == after


def test_a_required_target_becomes_nil_or_stays():
    rules = ruleset(
        on("r", fixing("a", "()"), fixing("b", "()")),
        element("r", field("a", more='nillable="true"') + field("b")),
    )
    assert corrected(rules, "<r><a>1</a><b>1</b></r>") == (
        f'<r><a {XSI} xsi:nil="true"></a><b>1</b></r>'
    )


def test_padding_is_part_of_a_string():
    rules = ruleset(on("r", fixing("a", "'x'")), element("r", field("a", "xs:string")))
    assert corrected(rules, "<r><a> x <!--c--> </a></r>") == "<r><a>x<!--c--></a></r>"


def test_text_stays_text():
    rules = ruleset(on("r", fixing("a", "@v")))
    before = '<r v="&lt;b>]]>&amp;"><a>1</a><a><![CDATA[1]]></a></r>'
    values = [a.text for a in etree.fromstring(corrected(rules, before))]
    assert values == ["<b>]]>&"] * 2


@pytest.mark.parametrize(
    ("codec", "declared", "written"),
    [
        ("utf-8-sig", "UTF-8", "é€☃"),
        ("utf-16", "UTF-16", "é€☃"),
        ("utf-16-be", "UTF-16", "é€☃"),
        ("latin-1", "ISO-8859-1", "é&#8364;&#9731;"),
        ("cp1252", "windows-1252", "é€&#9731;"),
    ],
)
def test_the_encoding_survives(codec, declared, written):
    text = f'<?xml version="1.0" encoding="{declared}"?>\r\n<r b="VALUE">ü<a>VALUE</a></r>\r\n'
    rules = ruleset(on("r", fixing("a", "'é€☃'"), fixing("@b", "a")))
    assert corrected(rules, text.encode(codec)) == text.replace("VALUE", written).encode(codec)


def test_a_character_with_two_spellings_keeps_its_own():
    data = b'<?xml version="1.0" encoding="cp932"?><r>\x87\x90<a>1</a>\x81\xe0</r>'
    assert corrected(ruleset(on("r", fixing("a", "22"))), data) == data.replace(b">1<", b">22<")


PLACES = element(
    "r",
    field("a", more=OPTIONAL)
    + f"<xs:choice {OPTIONAL}>{field('b')}{field('c')}</xs:choice>"
    + f'<xs:element ref="d" {OPTIONAL}/>'
    + field("z", more=OPTIONAL),
) + element("d", field("e"), '<xs:attribute name="f"/>')


@pytest.mark.filterwarnings("ignore::srml_pg.documents.ruleset.RuleSetWarning")
@pytest.mark.parametrize(
    ("target", "before", "after"),
    [
        ("a", "<r>\n  <z>1</z>\n</r>", "<r>\n  <a>7</a>\n  <z>1</z>\n</r>"),
        ("b", "<r><a>1</a><z>1</z></r>", "<r><a>1</a><b>7</b><z>1</z></r>"),
        ("d/e", "<r>\n  <a>1</a>\n</r>", "<r>\n  <a>1</a>\n  <d>\n    <e>7</e>\n  </d>\n</r>"),
        ("d/@f", "<r><d><e>1</e></d></r>", '<r><d f="7"><e>1</e></d></r>'),
        ("b", "<r><c>1</c></r>", None),
        ("undeclared", "<r/>", None),
        ("@undeclared", "<r/>", None),
        ("d/undeclared", "<r/>", None),
        ("d", "<r/>", None),
    ],
)
def test_a_missing_target_is_created_where_the_xsd_allows_it(target, before, after):
    rules = ruleset(on("r", fixing(target, "7")), PLACES)
    assert corrected(rules, before) == (after or before)
    assert rules.validate(before).valid == bool(after)


@pytest.mark.parametrize(
    ("target", "before", "after"),
    [
        ("p:a", '<x:r xmlns:x="urn:p"/>', '<x:r xmlns:x="urn:p"><x:a>7</x:a></x:r>'),
        ("p:a", '<r xmlns="urn:p"/>', '<r xmlns="urn:p"><a>7</a></r>'),
        (
            "p:a",
            '<r xmlns:x="urn:p" xmlns="urn:p"/>',
            '<r xmlns:x="urn:p" xmlns="urn:p"><a>7</a></r>',
        ),
        ("q:a", '<r xmlns="urn:p"/>', '<r xmlns="urn:p"><q:a xmlns:q="urn:q">7</q:a></r>'),
        ("@q:a", '<r xmlns="urn:p"/>', '<r xmlns="urn:p" xmlns:ns0="urn:q" ns0:a="7"/>'),
        ("@xml:lang", '<r xmlns="urn:p" xml:lang="1"/>', '<r xmlns="urn:p" xml:lang="7"/>'),
    ],
)
def test_new_names_use_the_prefixes_in_scope(target, before, after):
    rules = ruleset(on("p:r", fixing(target, "7")), None, 'xmlns:p="urn:p" xmlns:q="urn:q"')
    assert corrected(rules, before) == after


def test_random_documents_come_out_settled():
    rules, pick = RuleSet.from_string(ORDER_XSD), random.Random(6)
    for _ in range(60):
        before = "<order>" + "".join(random_item(pick) for _ in range(4)) + "</order>"
        after = corrected(rules, before)
        for mark in ("<!--", "<?p", "<![CDATA[", "stray", "odd='>'"):
            assert after.count(mark) == before.count(mark)


def test_random_edits_together_keep_text_and_tree_alike():
    pick = random.Random(7)
    targets = ("a", "b", "@a", "a/@a", "c/a", "c/@b", "c/d/a", "b/a")
    parts = ("<a>1</a>", "<a/>", "<b> 2 </b>", "<c/>", "<c>\n <a a='1'/>\n</c>", "\n ", "<!--x-->")
    for _ in range(300):
        chosen = [fixing(t, pick.choice(("7", "()"))) for t in pick.sample(targets, 3)]
        before = "<r>" + "".join(pick.choices(parts, k=pick.randint(0, 4))) + "</r>"
        rules = ruleset(on("r", *chosen))
        try:
            result = rules.correct(before)
        except ValueError as error:  # One rule may remove what another makes.
            assert "never settle" in str(error)
            continue
        again = rules.validate(result.document)
        assert result.document.count("<!--x-->") == before.count("<!--x-->")
        assert not result.valid or (again.valid and not again.corrections), (chosen, before)


BARE = """<srml-def xmlns="http://www.sed.inf.u-szeged.hu/SRMLSchema"><rules-for root="bill">
<rule target="total" value="sum(charge[not(voided)]/@n)" mode="correct"/></rules-for></srml-def>"""


def test_an_undeclared_false_is_false_and_an_amount_keeps_its_places():
    charges = "".join(
        f'<charge n="{n}"><voided> {voided} </voided></charge>'
        for n, voided in ((1.5, "false"), (7, "true"))
    )
    after = RuleSet.from_string(BARE).correct(f"<bill><total>9.00</total>{charges}</bill>").document
    assert after == f"<bill><total>1.50</total>{charges}</bill>"
