"""A converted file finds what the original does. Saxon runs the exported Schematron."""

import random
from xml.sax.saxutils import quoteattr

import pytest
from lxml import etree, isoschematron

from srml_pg import RuleSet
from srml_pg.client.conversion.to_schematron import to_schematron
from srml_pg.client.conversion.to_srml import to_srml
from srml_pg.rules.reader import read_definition
from tests.documents.document_samples import element, field, on, restriction, rule_file
from tests.documents.test_schematron import LIBRARY, check, pattern, random_library, rule
from tests.saxon import Reference, schema

pytestmark = pytest.mark.filterwarnings("ignore::srml_pg.documents.ruleset.RuleSetWarning")

ASSERTS = """
    round(n) = -3 | round(n * 1.05, 1) >= m | not(flag) | flag and n | flag = true() | code = '7'
    code = 7 | code < other | code = other | n > m | word = 'a b' | word != 'x' | -n mod 2 = 0.5
    string-length(word) = 1 | concat(n, word) = '2x' | coalesce(m, n, 0) > 1 | n in (2, 10)
    max((code, other)) = 10 | count(distinct-values((code, other))) = 1 | sum(../i/n) > n * 2
    some $s in ../i satisfies $s/code > current()/code | substring(word, m) = 'x' | ../i[2][flag]
    if (flag) then m else word = 'x' | day > '2024-01-31' | matches(word, '^a') | avg(../i/m) < 3
    preceding-sibling::i[1]/n <= n | upper-case(word) = 'X' | abs(n) = floor(m) | @k is null
    n between 1 and 5 | word || code = 'x7' | n is distinct from m | code not in (7, 9)
    min(../i/flag) | not(max(flag)) | boolean(min(flag)) | ../i[max(flag)]/m | flag/text()
    not(flag/node()) | flag/text()[.] | word/text() = 'x' | string-length(word/text()) = 1
"""
VALUES = [
    *(("m", "n * 4"), ("m", "coalesce(instance-value(), 2)"), ("n", "if (flag) then 2 else n")),
    *(("@k", "count(../i)"), ("flag", "n > 0"), ("code", "other"), ("word", "concat('', word)")),
    *(("sub/v", "n"), ("cents", "n * 0.333"), ("m", "()")),
]
CHOICES = {
    "n": ("-2.5", "2", " 10 ", "2.0"),
    "m": ("2", "8", "-10"),
    "flag": ("true", "false", " false ", "0", "1"),
    "code": ("007", "7", "10", "9"),
    "other": ("7", "10", "9.0"),
    "word": ("x", " x ", "a b", "a  b", ""),
    "day": ("2024-01-31", "2024-02-01"),
    "cents": ("0.67", "-0.83", "3.33"),
}
TYPES = {"flag": "xs:boolean", "code": "xs:string", "other": "xs:token", "word": "xs:token"}
TYPES |= {"day": "xs:date", "cents": "t:cents"}
OPTIONAL = 'minOccurs="0"'
DECLARATIONS = (
    element("r", '<xs:element ref="t:i" maxOccurs="9"/>')
    + element("sub", field("v", more='minOccurs="0" maxOccurs="2"'))
    + element(
        "i",
        "".join(field(name, TYPES.get(name, "xs:decimal"), OPTIONAL) for name in CHOICES)
        + '<xs:element ref="t:sub" minOccurs="0" maxOccurs="2"/>',
        '<xs:attribute name="k" type="xs:int"/>',
    )
    + restriction("cents", "xs:decimal", '<xs:fractionDigits value="2"/>')
)


def random_document(pick, namespace):
    def item():
        fields = (f"<{n}>{pick.choice(c)}</{n}>" for n, c in CHOICES.items() if pick.random() < 0.8)
        subs = (
            pick.choice(("", "<v>2</v>", "<v>2</v><v>10</v>")) for _ in range(pick.randrange(3))
        )
        inside = "".join((*fields, *(f"<sub>{each}</sub>" for each in subs)))
        return pick.choice(("<i>", '<i k="2">')) + f"{inside}</i>"

    return f'<r xmlns="{namespace}">{"".join(item() for _ in range(pick.randint(1, 3)))}</r>'


@pytest.mark.parametrize("typed", [False, True])
def test_exported_rules_find_the_same_under_saxon(typed):
    asserts = [text.strip() for line in ASSERTS.strip().split("\n") for text in line.split(" | ")]
    rules = [f"assert={quoteattr(text)}" for text in asserts]
    rules += [f'target="{target}" value={quoteattr(value)}' for target, value in VALUES]
    rules = on("i", *(f'id="r{n}" {each}' for n, each in enumerate(rules)))
    rules += on("r/i[flag][2]", 'id="placed" assert="n > 0" severity="warning"')
    header = 'targetNamespace="urn:t" xmlns:t="urn:t" elementFormDefault="qualified"'
    text = rule_file(rules, DECLARATIONS, header) if typed else rule_file(rules)
    converted, pick = to_schematron(read_definition(text)), random.Random(1)
    assert not [note for note in converted.notes if "rule " in note and "left out" in note]
    assert isoschematron.schematron_schema_valid(etree.fromstring(converted.text))
    original, saxon = RuleSet.from_string(text), Reference(converted.text)
    again, seen = RuleSet.from_string(converted.text), set()
    for document in (random_document(pick, "urn:t" * typed) for _ in range(80)):
        found = [v for v in original.validate(document).violations if not v.rule.startswith("xsd")]
        expected = {(v.rule, "/".join(v.path.split("/")[:3])) for v in found}
        theirs = {
            (id, place.replace("/*/*", "/r/i")) for _, id, _, place, _ in saxon.findings(document)
        }
        assert theirs == expected, document
        assert {(v.rule, v.path) for v in again.validate(document).violations} == expected
        seen |= {name for name, _ in expected}
    assert len(seen) >= len(asserts) + len(VALUES) - 1


def test_what_schematron_cannot_say_is_named():
    rules = on(
        "i",
        'id="stamp" on="insert" assert="n"',
        'id="slug" assert="md5(n) = \'\'"',
        'id="1 fix" mode="correct" target="@n" value="1" message="#{@n}#{@m} is wrong"',
    )
    converted = to_schematron(read_definition(rule_file(rules, element("i", ""))))
    assert converted.notes[:5] == [
        "the XSD is left out, so apply it beside the result",
        'line 2, rule "stamp": left out: it is about writes to a table',
        'line 2, rule "slug": left out: md5(n) needs a database',
        'line 2, rule "1 fix": becomes the assert "_1_fix"',
        'line 2, rule "1 fix": only checks, since Schematron cannot correct; other rules see the '
        "value as given",
    ]
    assert all(f"<!-- {note} -->" in converted.text for note in converted.notes)
    ((*_, message),) = Reference(converted.text).findings('<i n="2" m="3"/>')
    assert message == "23 is wrong"


def test_a_test_of_what_may_be_a_number_or_text_is_named():
    converted = to_schematron(read_definition(rule_file(on("i", 'assert="coalesce(min(a), b)"'))))
    assert "left out: it tests coalesce(min(a), b), which may be a number or text" in converted.text


def verdicts(rules, document, left_out=()):
    found = rules.validate(document).violations
    return sorted(
        (v.rule.partition("_")[0], v.path, v.severity) for v in found if v.rule not in left_out
    )


@pytest.mark.parametrize("binding", ["xslt2", "xslt"])
def test_imported_rules_find_the_same(binding):
    text, pick = schema(LIBRARY, binding), random.Random(2)
    converted = to_srml(read_definition(text))
    assert [note.partition(", ")[2] for note in converted.notes if '": left out' in note] == [
        'rule "known": left out: SRML has no key() like this one',
        'rule "year": left out: its context is not an element',
    ]
    original, imported = RuleSet.from_string(text), RuleSet.from_string(converted.text)
    for document in (random_library(pick) for _ in range(60)):
        assert verdicts(imported, document) == verdicts(original, document, ("known", "year"))


@pytest.mark.parametrize("binding", ["xslt2", "xslt"])
def test_imported_rules_keep_xpaths_meaning(binding):
    tests = """round(n) = -2 | not(flag) | code = '7' | code &lt; other | code = other
        | flag = true() | xs:date(day) > xs:date(../i[1]/day) | xs:boolean(flag)
        | code = ('7', '9') | ../i[code = $code][2] | count(distinct-values(../i/other)) = 1
        | *:word[. = 'x'] or $all > 2 | every $i in ../i satisfies $i/flag"""
    checks = [check(test.strip(), f"t{n}") for n, test in enumerate(tests.split("|"))]
    lets = '<let name="all" value="count(r/i)"/>', '<let name="code" value="code"/>'
    text, pick = schema(lets[0] + pattern(rule("i", lets[1], *checks)), binding), random.Random(3)
    converted = to_srml(read_definition(text))
    original, imported = RuleSet.from_string(text), RuleSet.from_string(converted.text)
    for _ in range(60):
        document = random_document(pick, "").replace("> x <", ">x<")  # SRML ignores padding.
        assert verdicts(imported, document) == verdicts(original, document)


def test_an_srml_rule_inside_schematron_comes_out_with_its_context():
    fix = '<srml:rule id="n" mode="correct" target="@n" value="1" message="#{\'#{\'}"/>'
    text = schema(pattern(rule("i[@skip]"), rule("i", fix)))
    rules = RuleSet.from_string(to_srml(read_definition(text)).text)
    assert (
        rules.correct('<r><i/><i skip="false"/></r>').document
        == '<r><i n="1"/><i skip="false"/></r>'
    )


def test_the_position_of_a_rules_own_node_is_not_carried_either_way():
    tests = check("position() = 1", "a"), check("../i[$p]", "b"), check("../i[last()]", "c")
    text = schema(pattern(rule("i", '<let name="p" value="position()"/>', *tests)))
    notes = to_srml(read_definition(text)).notes
    notes += to_schematron(read_definition(rule_file(on("i", 'id="d" assert="last() = 1"')))).notes
    assert [note.split('"')[1] for note in notes if '": left out' in note] == ["a", "b", "d"]
