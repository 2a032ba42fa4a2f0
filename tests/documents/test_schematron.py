"""Schematron's findings, beside those of the reference implementation."""

import pickle
import random
import re
from pathlib import Path

import pytest
from lxml import etree

from srml_pg import RuleSet, RuleSetError
from srml_pg.documents.ruleset import RuleSetWarning
from tests.documents.document_samples import brief
from tests.saxon import SCHEMATRON, Reference, findings, schema

pytestmark = pytest.mark.filterwarnings("ignore:no rule matches")


def rule(context, *body):
    return f'<rule context="{context}">{"".join(body)}</rule>'


def pattern(*body, id=None):
    return f"<pattern{f' id={id!r}' if id else ''}>{''.join(body)}</pattern>"


def check(test, id="a", text="", more=""):
    return f'<assert id="{id}" test="{test}" {more}>{text}</assert>'


def failed(body, document, **options):
    result = RuleSet.from_string(schema(body), **options).validate(document)
    return [each.rule for each in result.violations]


LIBRARY = f"""
<ns prefix="m" uri="urn:meta"/>
<phase id="loans"><active pattern="loans"/></phase>
<xsl:key name="book" match="book" use="@id"/>
<let name="limit" value="count(//book) + 1"/>
<pattern abstract="true" id="counted">
  <rule context="$holder">
    <assert id="few" test="count($item) &lt;= $item_limit"><name/> has too many</assert>
  </rule>
</pattern>
<pattern is-a="counted" id="shelves">
  <param name="item_limit" value="2"/><param name="holder" value="shelf"/>
  <param name="item" value="book[@id]"/>
</pattern>
<pattern id="books">
  <let name="oldest" value="1900"/>
  <rule abstract="true" id="titled">
    <assert id="title" test="normalize-space(title)" flag="fatal" diagnostics="where">None</assert>
  </rule>
  {rule("shelf[@closed = 'true']//book | book[m:lost]", check("not(@id = //loan/@book)", "out"))}
  {rule("shelf/book[1]", '<extends rule="titled"/>', check("@year &gt; $oldest", "first"))}
  <rule context="book">
    <extends rule="titled"/>
    <let name="year" value="number(@year)"/>
    <report id="old" test="$year &lt; $oldest" flag="warning">
      <emph>From</emph> year <value-of select="$year"/>, in a <name path=".."/>
    </report>
    {check("not(@id = preceding::book/@id)", "twice")}
    {check("not(title/m:note) and count(m:lost) = 0", "noted")}
    {check("count(title) &gt; 0 or not(m:none)", "never")}
    {check("count(title) = 1", "one")}
  </rule>
</pattern>
<pattern id="loans">
  {rule("loan", check("key('book', @book)", "known"), check("@days &lt; $limit", "long"))}
  {rule("/*/*[starts-with(name(), 'sh') and not(*)]", check("false()", "empty"))}
  {rule("//*[local-name() = 'note' and ../@lang]", check("false()", "note"))}
</pattern>
<pattern id="attributes">{rule("book/@year", check("string-length(.) = 4", "year"))}</pattern>
<diagnostics><diagnostic id="where">Book <value-of select="@id"/></diagnostic></diagnostics>
"""


def random_library(pick):
    def book():
        title = pick.choice(("", " ", "Tides", "Tides<m:note/>"))
        language = pick.choice(("", ' lang="en"'))
        inside = f"<title{language}>{title}</title>" * pick.randrange(2)
        year = pick.choice((1850, 1990, 2020, 987))
        lost = "<m:lost/>" * (pick.random() < 0.1)
        return f'<book id="{pick.randrange(9)}" year="{year}">{inside}{lost}</book>'

    def shelf():
        closed = pick.choice(("", ' closed="true"', ' closed="false"'))
        return f"<shelf{closed}>{''.join(book() for _ in range(pick.randrange(5)))}</shelf>"

    loans = (f'<loan book="{pick.randrange(9)}" days="{pick.randrange(12)}"/>' for _ in range(2))
    parts = (*(shelf() for _ in range(pick.randrange(4))), *loans)
    return f'<library xmlns:m="urn:meta">{"".join(parts)}</library>'


@pytest.mark.parametrize("binding", ["xslt2", "xslt", None])
@pytest.mark.parametrize("phase", [None, "loans"])
def test_the_findings_are_the_reference_implementations(binding, phase):
    text, pick, seen = schema(LIBRARY, binding), random.Random(1), set()
    ours, theirs = RuleSet.from_string(text, phase=phase), Reference(text, phase)
    for document in (random_library(pick) for _ in range(60)):
        result = ours.validate(document, svrl=True)
        expected = theirs.findings(document)
        assert findings(result.svrl.encode(), document) == expected
        assert [each.rule for each in result.violations] == [each[1] for each in expected]
        seen.update(each[1] for each in expected)
    assert len(seen) == (4 if phase else 13)


@pytest.mark.parametrize("role", ["error", "fatal", "critical", "Severe"])
def test_a_grave_assert_does_not_take_its_rules_mild_role(role):
    asserts = check("false()", "own", more=f'role="{role}"') + check("false()", "inherited")
    body = pattern(f'<rule context="a" role="warning">{asserts}</rule>')
    result = RuleSet.from_string(schema(body)).validate("<a/>")
    assert [each.severity for each in result.violations] == ["error", "warning"]
    assert not result.valid


def test_a_finding_has_its_place_and_its_severity():
    body = pattern(
        '<rule context="b" role="WARN">',
        check("false()", "mild", "a\n <value-of select='(1, @x)'/>", 'subject="@x"'),
        check("false()", "grave", more='flag="fatal"'),
        '<report test="true()" flag="unheard-of"/></rule>',
        rule("/ | text() | comment()", check("false()", "other", "o", 'role="info"')),
        id="p",
    )
    result = RuleSet.from_string(schema(body)).validate('<!--c--><a><b/>\n<b x="2"/></a>')
    assert [(v.rule, v.path, v.line, v.severity, v.message) for v in result.violations] == [
        ("other", "/", 1, "warning", "o"),
        ("other", "/comment()[1]", 1, "warning", "o"),
        ("mild", "/a/b[1]", 1, "warning", "a 1"),
        ("grave", "/a/b[1]", 1, "error", "It must hold that false()"),
        ("p_1", "/a/b[1]", 1, "warning", "It is reported that true()"),
        ("other", "/a/text()[1]", 1, "warning", "o"),
        ("mild", "/a/b[2]/@x", 2, "warning", "a 1 2"),
        ("grave", "/a/b[2]", 2, "error", "It must hold that false()"),
        ("p_1", "/a/b[2]", 2, "warning", "It is reported that true()"),
    ]
    assert not result.valid
    assert RuleSet.from_string(schema(body)).validate("<a/>").valid


def test_a_location_in_svrl_needs_no_prefix():
    document = """<a xmlns="urn:a" xmlns:p="urn:p's"><b/><p:b/><b p:c="1">x</b></a>"""
    rules = RuleSet.from_string(schema(pattern(rule("@* | text()", check("false()")))))
    locations = etree.fromstring(rules.validate(document, svrl=True).svrl).xpath("//@location")
    assert [etree.fromstring(document).xpath(each) for each in locations] == [["1"], ["x"]]


def test_what_cannot_be_computed_is_a_violation_of_that_assertion_alone():
    let = '<let name="n" value="xs:decimal(@n)"/>'
    tests = check("$n > 0", "read"), check("@n", "unread"), '<report id="r" test="@n + 1"/>'
    result = RuleSet.from_string(schema(pattern(rule("a", let, *tests)))).validate('<a n="x"/>')
    assert [each.rule for each in result.violations] == ["read", "r"]
    assert (
        "cannot be computed: text cannot be read as an xs:decimal" in result.violations[0].message
    )


def test_a_context_that_cannot_be_computed_does_not_match_and_says_so():
    body = pattern(rule("i[@n > 1]", check("false()", "big")), rule("i", check("false()", "rest")))
    with pytest.warns(RuleSetWarning, match="line 4: a node does not match"):
        assert failed(body, '<r><i n="x"/><i n="2"/></r>') == ["rest", "big"]


def test_a_document_that_no_context_matches_is_warned_of():
    with pytest.warns(RuleSetWarning, match="no rule matches"):
        assert failed(pattern(rule("a", check("false()"))), '<a xmlns="urn:a"/>') == []


def test_current_and_position():
    body = pattern(rule("i[@n = ../i[not(. is current())]/@n]", check("position() = last()")))
    assert failed(body, '<r><i n="1"/><i n="2"/><i n="1"/></r>') == ["a"]


def test_each_variable_is_the_nearest_of_its_name():
    def let(value, name="v"):
        return f'<let name="{name}" value="{value}"/>'

    body = let("$w + 1") + let(0, "w") + f'<phase id="p">{let(7)}<active pattern="b"/></phase>'
    body += pattern(let(2), let(5, "shared"), rule("r", check("$v = 2", "own")))
    inner = check("$v = 1", "outer"), let("$v + 10"), check("$v = 11 and $shared = 5", "inner")
    body += pattern(rule("r", *inner), id="b")
    assert failed(body, "<r/>") == []
    assert failed(body, "<r/>", phase="p") == ["outer", "inner"]


def test_a_variable_may_hold_data_or_start_a_context():
    body = '<let name="codes"><codes xmlns=""> <c>A</c> <c>B</c> </codes></let>'
    body += '<let name="some" value="(//i[@n], $codes//c)"/>'
    body += pattern(rule("$some[. != '']", check(". = $codes/codes/c and $codes = 'AB'")))
    assert failed(body, '<r><i n="1">A</i><i n="1">C</i><i>D</i></r>') == ["a"]


def test_schematron_inside_an_xsd_is_not_passed_over_in_silence():
    inside = f'<appinfo><pattern xmlns="{SCHEMATRON}">{rule("r", check("0"))}</pattern></appinfo>'
    body = f'<annotation>{inside}</annotation><element name="r"/>'
    rules = RuleSet.from_string(f'<schema xmlns="http://www.w3.org/2001/XMLSchema">{body}</schema>')
    with pytest.warns(RuleSetWarning) as warned:
        rules.validate("<r/>")
    assert "line 1: Schematron inside an XSD is not run" in str(warned[0].message)


@pytest.mark.parametrize("binding", ["xslt2", "xslt"])
def test_references_that_are_looked_up_are_those_that_a_scan_finds(binding):
    tests = [
        *("//i[@id = current()/@ref]", "count(../i[current()/k = k]) > 3", "$all[@id = $ref][2]"),
        *("../i[@id = number($ref)]", "../i[number(@id) = $ref]", "//i[k = $all[3]/k]/@id = $ref"),
        *("$all/k[. = current()/@id]", "(../i[k = current()/k])[last()]/@id = @id"),
    ]
    lets = '<let name="all" value="//i"/>', '<let name="ref" value="@ref"/>'
    checks = (check(test, f"t{n}") for n, test in enumerate(tests))
    text, pick = schema(lets[0] + pattern(rule("i", lets[1], *checks)), binding), random.Random(1)

    def item():
        id, ref, *keys = (pick.choice(("", "0")) + str(pick.randrange(20)) for _ in range(4))
        return f'<i id="{id}" ref="{ref}"><k>{"</k><k>".join(keys)}</k></i>'

    document = f"<r>{''.join(item() for _ in range(50))}</r>"
    report = RuleSet.from_string(text).validate(document, svrl=True).svrl
    expected = Reference(text).findings(document)
    assert findings(report.encode(), document) == expected
    assert len({each[1] for each in expected}) == len(tests)


def test_phases():
    body = '<phase id="one"><active pattern="a"/></phase>'
    body += "".join(pattern(rule("r", check("false()", name)), id=name) for name in "ab")
    text, other = (
        schema(body, attributes='defaultPhase="one"'),
        schema(pattern(rule("r", check("0")))),
    )
    for phase, count in ((None, 2), ("#DEFAULT", 2), ("one", 2), ("#ALL", 3)):
        assert (
            len(RuleSet.from_string(text, other, phase=phase).validate("<r/>").violations) == count
        )
    with pytest.raises(RuleSetError, match='no phase "on"; did you mean "one"'):
        RuleSet.from_string(text, phase="on")


@pytest.fixture
def spread(tmp_path):
    """A schema in several files."""
    own = f'xmlns="{SCHEMATRON}"'
    extension = '<extends href="b.sch"/>'
    coded = check("@code = document('../codes.xml')//code", "code")
    files = {
        "main.sch": schema('<include href="parts/a.sch"/><include href="parts/lib.sch#second"/>'),
        "parts/a.sch": f"<pattern {own}>{rule('r', coded, extension)}</pattern>",
        "parts/b.sch": f"<rule {own}>\n{check('@b', 'b')}</rule>",
        "parts/lib.sch": schema(
            "".join(pattern(rule("r", check("0", n)), id=n) for n in ("x", "second"))
        ),
        "codes.xml": "<codes><code>A</code></codes>",
    }
    (tmp_path / "parts").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "main.sch"


def test_includes_and_code_lists_travel_in_a_pickle(spread):
    data = pickle.dumps(RuleSet.from_file(spread))
    spread.parent.rename(spread.parent.with_name("gone"))
    rules = pickle.loads(data)
    for code, expected in (("A", ["b", "second"]), ("B", ["code", "b", "second"])):
        result = pickle.loads(pickle.dumps(rules.validate(f'<r code="{code}"/>')))
        assert [each.rule for each in result.violations] == expected
    assert pickle.loads(pickle.dumps(rules)) is rules


def test_an_error_in_an_included_file_names_that_file(spread):
    part = spread.parent / "parts" / "b.sch"
    part.write_text(part.read_text().replace("@b", "@b +"))
    with pytest.raises(RuleSetError, match=r'b\.sch, line 2, rule "b": expected a value'):
        RuleSet.from_file(spread)
    part.write_text(f'<rule xmlns="{SCHEMATRON}"><extends href="b.sch"/></rule>')
    with pytest.raises(RuleSetError, match="leads back to itself"):
        RuleSet.from_file(spread)


REFUSALS = (Path(__file__).parent / "cases" / "schematron_refusals.txt").read_text().splitlines()


@pytest.mark.parametrize("case", [line for line in REFUSALS if not line.startswith("#")])
def test_what_is_not_supported_is_refused_by_name_and_line(case):
    place, part, cause = case.split(" | ")
    part = "\n" + (check(part) if place == "test" else part)
    body = {"schema": part, "pattern": pattern(part)}.get(place) or pattern(rule("r", part))
    with pytest.raises(RuleSetError, match=re.escape(cause)) as caught:
        RuleSet.from_string(schema(body))
    assert caught.value.line == 5


def test_other_bindings_and_the_older_schematron_are_refused():
    with pytest.raises(RuleSetError, match='queryBinding "xquery" is not supported'):
        RuleSet.from_string(schema("", "xquery"))
    with pytest.raises(RuleSetError, match='"xpath-default-namespace" of <schema>'):
        RuleSet.from_string(schema("", attributes='xpath-default-namespace="urn:a"'))
    with pytest.raises(RuleSetError, match=f'must be in .*"{SCHEMATRON}"'):
        RuleSet.from_string('<schema xmlns="http://www.ascc.net/xml/schematron"/>')


def test_a_schema_that_multiplies_is_refused(monkeypatch):
    monkeypatch.setattr("srml_pg.rules.schematron_parts.MAX_SCHEMATRON_PARTS", 5_000)

    def doubling(n):
        return f'<rule abstract="true" id="r{n}">' + f'<extends rule="r{n + 1}"/>' * 2 + "</rule>"

    rules = [*map(doubling, range(25)), '<rule abstract="true" id="r25"/>']
    with pytest.raises(RuleSetError, match="past the limit"):
        RuleSet.from_string(schema(pattern(*rules, rule("r", '<extends rule="r0"/>'))))


def test_srml_rules_correct_the_nodes_that_their_context_is_first_to_match():
    def fix(id, target, value):
        return f'<srml:rule id="{id}" mode="correct" target="{target}" value="{value}"/>'

    body = pattern(
        rule("i[@kind = 'free']", fix("free", "@cost", 0)),
        rule("i", fix("cost", "@cost", "round(@n * -2.5)"), check("@cost &lt; 0", "negative")),
        rule("r", fix("sum", "@sum", "sum(i/@cost)"), check("@sum = sum(i/@cost)", "adds")),
    ) + pattern(rule("i[@n = 0]", fix("kind", "@kind", "'free'")))
    result = RuleSet.from_string(schema(body)).correct('<r><i n="1"/><i n="0" cost="0"/></r>')
    assert result.document == '<r sum="-3"><i n="1" cost="-3"/><i n="0" cost="0" kind="free"/></r>'
    assert brief(result.violations) == []


def test_schematron_cannot_be_streamed(tmp_path):
    (tmp_path / "r.xml").write_text("<r/>")
    with pytest.raises(RuleSetError, match="cannot be streamed"):
        list(RuleSet.from_string(schema(pattern())).stream(tmp_path / "r.xml"))


@pytest.mark.parametrize(
    "taxed",
    [
        rule("i[@kind = 'plain']", "FIX"),
        rule("i[@kind = 'free']") + rule("i", "FIX"),
        '<let name="plain" value="//i[@kind = \'plain\']"/>' + rule("i[@n = $plain/@n]", "FIX"),
        rule("i[@n = key('kind', 'plain')/@n]", "FIX"),
    ],
)
def test_no_correction_reaches_an_element_that_another_takes_out_of_its_context(taxed):
    tax = '<srml:rule id="tax" mode="correct" target="@tax" value="20"/>'
    kind = """<srml:rule id="kind" mode="correct" target="@kind" value="'free'"/>"""
    body = '<xsl:key name="kind" match="i" use="@kind"/>'
    body += pattern(taxed.replace("FIX", tax)) + pattern(rule("i[@n = 0]", kind))
    given = '<r><i n="0" kind="{}" tax="5"/><i n="1" kind="plain" tax="{}"/></r>'
    corrected = RuleSet.from_string(schema(body)).correct(given.format("plain", 5))
    assert corrected.document == given.format("free", 20)


def test_the_defaults_of_a_dtd_are_attributes():
    document = """<!DOCTYPE r [<!ATTLIST r a CDATA "x" b CDATA #IMPLIED c CDATA "y"
        xmlns:p CDATA "urn:p" p:d CDATA "z" xml:lang CDATA "en">]><r c="own"><s/></r>"""
    tests = ("@a = 'x'", "count(@a | //@a) = 1", "count(//@*) = 4", "@c = 'own'", "@*:d = 'z'")
    text = schema(pattern(rule("r", *map(check, tests)), rule("@a", check("false()", "met"))))
    assert [each[1] for each in Reference(text).findings(document)] == ["met"]
    assert [each.rule for each in RuleSet.from_string(text).validate(document).violations] == [
        "met"
    ]


@pytest.mark.parametrize("binding", ["xslt", "xslt2"])
def test_a_key_is_found_by_text_or_number_as_the_reference_finds_it(binding):
    keys = "".join(
        f'<xsl:key name="k{n}" match="i" use="{use}"/>' for n, use in enumerate(("@n", "@n * 1"))
    )
    probes = (f"key('k{n}', {value})" for n in range(2) for value in ("1", "'1'", "i/@n"))
    checks = (check(probe, f"t{n}") for n, probe in enumerate(probes))
    text, document = schema(keys + pattern(rule("r", *checks)), binding), '<r><i n="1"/></r>'
    report = RuleSet.from_string(text).validate(document, svrl=True).svrl
    assert findings(report.encode(), document) == Reference(text).findings(document)


def test_a_variable_of_a_phase_outside_that_phase():
    def phase(name):
        return f'<phase id="{name}"><let name="v" value="1"/><active pattern="a"/></phase>'

    body = pattern(rule("r", check("$v = 2")), id="a")
    assert failed(phase("p") + body, "<r/>") == ["a"]
    with pytest.raises(RuleSetError, match=r'"\$v" belongs to other phases'):
        failed(phase("p") + phase("q") + body, "<r/>")


@pytest.mark.parametrize("predicate", ["matches('aa', @pattern)", "count(1 to @many) > 0"])
def test_a_limit_of_ours_in_a_context_does_not_switch_its_rule_off(predicate):
    body = pattern(rule(f"r[{predicate}]", check("false()")))
    with pytest.raises(RuleSetError, match="line 4: the context cannot be computed"):
        failed(body, r'<r pattern="(a)\1" many="9000000"/>')


def test_a_variable_is_defined_once_in_a_rule_of_the_first_version():
    body = pattern(rule("r", '<let name="v" value="1"/>' * 2))
    with pytest.raises(RuleSetError, match="defined twice"):
        RuleSet.from_string(schema(body, "xslt"))


def test_a_diagnostic_keeps_its_language():
    body = pattern(rule("r", check("0", more='diagnostics="d"')))
    body += '<diagnostics><diagnostic id="d" xml:lang="de">Nein</diagnostic></diagnostics>'
    report = RuleSet.from_string(schema(body)).validate("<r/>", svrl=True).svrl
    assert etree.fromstring(report).xpath("//*[lang('de')]/text()") == ["Nein"]
