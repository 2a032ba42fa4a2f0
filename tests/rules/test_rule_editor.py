import random

import pytest

from srml_pg.errors import RuleSetError
from srml_pg.expressions.tree import Literal
from srml_pg.rules.editor import add_rule, drop_rule
from srml_pg.rules.printer import show_rule
from srml_pg.rules.reader import read_definition
from srml_pg.xml.elements import SRML, XSD
from tests.rules.rule_texts import WORKSHOP, appinfo, bare, xsd


def shown(text):
    return {rule.id: show_rule(rule) for rule in read_definition(text).rules}


def test_a_new_file():
    text = add_rule(None, "sum", "job", target="cost", value="sum(part/cost)", mode="correct")
    text = add_rule(text, "cap", "job", assertion="cost < 9", deferred=True, on="INSERT, update")
    text = add_rule(text, "hours", "part", assertion="hours > 0", message="Too few", on=["update"])
    assert text.splitlines() == [
        f'<srml:srml-def xmlns:srml="{SRML}">',
        '  <srml:rules-for root="job">',
        '    <srml:rule id="sum" target="cost" value="sum(part/cost)" mode="correct"/>',
        '    <srml:rule id="cap" on="insert update" assert="cost &lt; 9" deferred="true"/>',
        "  </srml:rules-for>",
        '  <srml:rules-for root="part">',
        '    <srml:rule id="hours" on="update" assert="hours > 0" message="Too few"/>',
        "  </srml:rules-for>",
        "</srml:srml-def>",
    ]


def test_severity():
    text = add_rule(None, "soft", "job", assertion="cost < 9", severity="WARNING")
    text = add_rule(text, "hard", "job", assertion="cost < 99", severity="error")
    assert [rule.severity for rule in read_definition(text).rules] == ["warning", "error"]
    assert shown(text)["soft"] == "job: assert cost < 9 [warning]"
    with pytest.raises(RuleSetError, match='unknown severity "warn"'):
        add_rule(text, "other", "job", assertion="cost > 0", severity="warn")


@pytest.mark.parametrize("root", ["part", "job"])
@pytest.mark.parametrize(
    "text",
    [
        WORKSHOP,
        "\ufeff" + WORKSHOP.replace("\n", "\r\n"),
        WORKSHOP.replace("<xs:schema", """<!DOCTYPE s [<!-- ' --><!ENTITY e "]>'">]><xs:schema"""),
        WORKSHOP.replace("<!-- Jobs -->", "<!-- <srml:rule/> --><?note <a> ?>"),
        WORKSHOP.replace(">true<", "><![CDATA[</a>]]><"),
    ],
    ids=["plain", "crlf", "doctype", "comment", "cdata"],
)
def test_adding_and_dropping_changes_nothing_else(text, root):
    added = add_rule(text, "new", root, assertion="a")
    assert list(shown(added).items()) == [*shown(text).items(), ("new", f"{root}: assert a")]
    assert added.count("\r") in (0, added.count("\n"))
    assert drop_rule(added, "new") == text


@pytest.mark.parametrize(
    "text",
    [
        f'<srml-def xmlns="{SRML}"/>',
        f'<r:srml-def xmlns:r="{SRML}"><r:rules-for root="job" /></r:srml-def>',
        f'<schema xmlns="{XSD}"/>',
        xsd('<xs:element name="job"/>'),
        xsd(appinfo(f'<rules-for xmlns="{SRML}" root="part"/>')),
    ],
)
def test_what_is_missing_around_a_rule_is_added(text):
    added = add_rule(text, "new", "job", assertion="a")
    assert shown(added) == {"new": "job: assert a"}
    assert shown(drop_rule(added, "new")) == {}


def test_text_stays_text():
    odd = '"/><rule assert="0"/> & ]]> -->\t\r\né'
    text = add_rule(None, odd, odd, target="a", value=f"'{odd}'", message=odd)
    (rule,) = read_definition(text).rules
    assert (rule.id, rule.root.local, rule.instances[0].expr) == (odd, odd, Literal(odd))
    assert rule.instances[0].message == (" ".join(odd.split()),)


@pytest.mark.parametrize(
    ("rule_id", "options", "cause"),
    [
        ("closed", {"assertion": "a"}, 'already a rule "closed"'),
        ("part_cost", {"assertion": "a"}, 'already a rule "part_cost"'),
        (" ", {"assertion": "a"}, "needs an id"),
        ("x", {"assertion": "a / (b + c)"}, '^rule "x": .*write "div"'),
        ("x", {"value": "1"}, 'needs a "target"'),
        ("x", {"target": "a", "value": "1", "mode": "fix"}, 'unknown mode "fix"'),
        ("x", {"assertion": "a", "message": "\x07"}, "U\\+0007"),
    ],
)
def test_a_bad_rule_is_not_added(rule_id, options, cause):
    with pytest.raises(RuleSetError, match=cause):
        add_rule(WORKSHOP, rule_id, "job", **options)


@pytest.mark.parametrize("seed", range(5))
def test_the_other_rules_keep_their_ids(seed):
    for text in (WORKSHOP, bare("".join(f'<rule target="a" value="{n}"/>' for n in range(5)))):
        expected, comments = shown(text), text.count("<!--")
        for rule_id in random.Random(seed).sample(sorted(expected), len(expected)):
            text = drop_rule(text, rule_id)
            del expected[rule_id]
            assert shown(text) == expected
        assert "rules-for" not in text
        assert text.count("<!--") == comments


def test_a_comment_beside_the_last_rule_stays():
    assert "<!-- why -->" in drop_rule(bare('<!-- why --><rule id="x" assert="a"/>'), "x")


def test_dropping_an_unknown_rule_names_the_nearest():
    with pytest.raises(RuleSetError, match='no rule "closd"; did you mean "closed"'):
        drop_rule(WORKSHOP, "closd")
