import io
import random

import pytest
from lxml import etree

from srml_pg import RuleSetError
from tests.documents.document_samples import fixing, on, ruleset

pytestmark = pytest.mark.filterwarnings("ignore::srml_pg.documents.ruleset.RuleSetWarning")

PATTERNS = """
    *  a/b  b[@x]  /a  /*/b  a//b  //a/b  a|b[@x]  b[2]  a[1]/b[last()]  /a//*[b][@x]  *[not(*)]
""".split()  # noqa: SIM905


def random_tree(pick, depth=0):
    name, attribute = pick.choice("abc"), pick.choice(("", ' x="1"'))
    inside = "".join(random_tree(pick, depth + 1) for _ in range(pick.randrange(5 - depth)))
    return f"<{name}{attribute}>{inside}</{name}>"


@pytest.mark.parametrize("pattern", PATTERNS)
def test_a_root_matches_what_it_selects_from_anywhere(pattern):
    pick, rules, seen = random.Random(pattern), ruleset(on(pattern, 'assert="false()"')), 0
    anywhere = "|".join(part if part[0] == "/" else f"//{part}" for part in pattern.split("|"))
    for _ in range(30):
        tree = etree.fromstring(random_tree(pick)).getroottree()
        expected = list(map(tree.getpath, tree.xpath(anywhere)))
        assert [each.path for each in rules.validate(tree).violations] == expected
        seen += len(expected)
    assert seen


@pytest.mark.parametrize("root", ["b[", "@x", "a/text()", "count(a)", "../a", "x:a/b", "/"])
def test_a_root_that_can_match_no_element_is_refused(root):
    with pytest.raises(RuleSetError, match=r"line 1.*is no name and no pattern"):
        ruleset(on(root, 'assert="true()"'))


def test_a_correction_may_make_an_element_match():
    rules = ruleset(on("i[@kind = 'free']", fixing("@n", "0")) + on("i", fixing("@kind", "'free'")))
    assert rules.correct('<i n="1"/>').document == '<i n="0" kind="free"/>'


def test_a_pattern_that_cannot_be_computed_is_a_violation():
    rules = ruleset(on("i[@n > 1]", 'assert="true()"'))
    (found,) = rules.validate('<r><i n="2"/><i n="x"/></r>').violations
    assert found.path == "/r/i[2]"
    assert "cannot be computed" in found.message


def test_a_pattern_can_be_streamed_as_far_as_a_rule_can():
    text = b'<r k="1"><i n="2"/><i/></r>'
    results = ruleset(on("/r[@k]/i[@n]", 'assert="false()"')).stream(io.BytesIO(text))
    assert [each.path for result in results for each in result.violations] == ["/r/i[1]"]
    with pytest.raises(RuleSetError, match="cannot be streamed"):
        list(ruleset(on("i[2]", 'assert="false()"')).stream(io.BytesIO(text)))


def test_what_decides_a_match_is_corrected_first():
    taxed = on("i[@kind = 'plain']", fixing("@tax", "20"))
    rules = ruleset(taxed + on("i", fixing("@kind", "if (@n = 0) then 'free' else @kind")))
    given = '<r><i n="0" kind="{}" tax="5"/><i n="1" kind="plain" tax="{}"/></r>'
    assert rules.correct(given.format("plain", 5)).document == given.format("free", 20)


@pytest.mark.parametrize(
    ("root", "target", "is_free"),
    [
        ("i[@kind = 'plain']/tax", ".", "@n = 0"),
        ("i[@kind = 'plain']", "tax", "../tax = 0"),
        ("i[@kind = 'plain']", "tax", "count(*) = 1"),
    ],
)
def test_it_is_so_even_where_the_rules_seem_to_read_each_other(root, target, is_free):
    kind = on("r/i", fixing("@kind", f"if ({is_free}) then 'free' else @kind"))
    rules = ruleset(on(root, fixing(target, "20")) + kind)
    given = '<r><tax>0</tax><i n="0" kind="{}"><tax>5</tax></i></r>'
    assert rules.correct(given.format("plain")).document == given.format("free")


@pytest.mark.parametrize(("total", "changes"), [(20, []), (7, [("/r/t", "7", "20")])])
def test_a_value_that_is_written_twice_is_reported_by_its_net_change(total, changes):
    rules = ruleset(on("r", fixing("t", "sum(i/t)")) + on("i[t]", fixing("t", "@q * 2")))
    result = rules.correct(f'<r><t>{total}</t><i q="10"><t>5</t></i></r>')
    reported = [(each.path, each.found, each.expected) for each in result.corrections]
    assert reported == [*changes, ("/r/i/t", "5", "20")]


def test_the_pattern_of_a_rule_that_needs_a_database_may_stop_a_stream():
    rules = ruleset(on("r[i]", "assert=\"md5(@a) = ''\""))
    with pytest.raises(RuleSetError, match="cannot be streamed"):
        list(rules.stream(io.BytesIO(b"<r><i/></r>")))
