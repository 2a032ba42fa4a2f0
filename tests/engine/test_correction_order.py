import random

import pytest
from plain_tree import rule, tree

from srml_pg.engine.corrections import MAX_PASSES, NeverSettles, in_dependency_order, settle
from srml_pg.engine.judge import Judge


def settled(nodes, *rules):
    changes = settle(Judge(), [(each, nodes) for each in rules])
    return [(c.rule.id, c.failure.found, c.failure.expected) for c in changes]


def held(node, name):
    return next((each.text for each in node.attributes if each.local == name), None)


@pytest.mark.parametrize(
    ("needs", "expected"),
    [
        ("", "abcd"),
        ("ab bc", "cbad"),
        ("ad", "bcda"),
        ("ab bc cb", "bcad"),
        ("ac ca cd aa", "bdac"),
    ],
)
def test_dependency_order(needs, expected):
    assert "".join(in_dependency_order("abcd", lambda x, y: x + y in needs.split())) == expected


def test_corrections_chain_whatever_their_order_and_report_net_changes():
    node = tree("<r a='0' b='0' c='7'/>")
    rules = rule("@c", "@b + 5", id="c"), rule("@b", "@a + 1", id="b"), rule("@a", "1", id="a")
    assert settled([node], *rules) == [("b", "0", "2"), ("a", "0", "1")]
    assert [held(node, name) for name in "abc"] == ["1", "2", "7"]


def test_targets_are_created_and_removed():
    node = tree("<r a='1'><t>1</t><t>9</t><t>8</t></r>")
    rules = rule("@a", "missing"), rule("@b", "2"), rule("t", "min((instance-value(), 5))")
    assert settled([node], *rules) == [
        ("r", "1", None),
        ("r", None, "2"),
        ("r", "9", "5"),
        ("r", "8", "5"),
    ]


def test_what_cannot_be_written_or_computed_is_left_to_judging():
    assert settled([tree("<r/>")], rule("@readonly", "1"), rule("@a", "1 div 0")) == []


@pytest.mark.parametrize("count", [1, 30])
def test_corrections_that_never_settle_are_named(count):
    nodes = tree("<r>" + "<x a='1'/>" * count + "</r>").children
    rules = rule("@c", "1", id="calm"), rule("@a", "2", id="two"), rule("@a", "3", id="three")
    with pytest.raises(NeverSettles, match="two, three") as caught:
        settled(nodes, *rules)
    assert caught.value.rule_ids == ("two", "three")


def test_one_node_gets_exactly_the_stated_passes():
    assert settled([tree("<r a='0'/>")], rule("@a", f"min((@a + 1, {MAX_PASSES - 1}))"))
    with pytest.raises(NeverSettles):
        settled([tree("<r a='0'/>")], rule("@a", f"min((@a + 1, {MAX_PASSES}))"))


def test_a_type_climbs_a_deep_tree_through_two_rules():
    top = tree(f"{'<sum><term>' * 150}<num type='real'/>{'</term></sum>' * 150}")
    infer = "if (*/@type = 'real') then 'real' else 'int'"
    work = [(rule("@type", infer), [top, *top.all("sum")]), (rule("@type", infer), top.all("term"))]
    assert len(settle(Judge(), work)) == 300
    assert held(top, "type") == "real"
    assert top.document.work["visits"] < 300 * 100


@pytest.mark.parametrize(("axis", "last"), [("preceding", -1), ("following", 0)])
def test_balances_run_along_thousands_of_lines_through_two_rules(axis, last):
    top = tree("<r>" + "<line amount='2'/>" * 2000 + "</r>")
    opening = rule("@opening", f"coalesce({axis}-sibling::line[1]/@closing, 0)")
    settled(top.children, opening, rule("@closing", "@opening + @amount"))
    assert held(top.children[last], "closing") == "4000"
    assert top.document.work["visits"] < 2000 * 300


def test_a_chain_in_no_order_settles_past_the_pass_limit():
    count = 400
    top = tree(f"<r>{'<x>' * count}<x done='true'/>{'</x>' * count}</r>", done="boolean")
    nodes = top.all("x")[:-1]
    random.Random(0).shuffle(nodes)
    for place, node in enumerate(nodes):
        node.place = place
    settled(nodes, rule("@done", "x/@done"))
    assert held(top.children[0], "done") == "true"


@pytest.mark.parametrize(
    ("target", "value"), [("@share", "@total div sum(../b/@total)"), ("@total", "../head/@total")]
)
def test_a_rule_that_reads_a_shared_part_and_corrects_every_node_is_linear(target, value):
    def visits(count):
        top = tree("<r><head total='1'/>" + "<b total='2'/>" * count + "</r>")
        assert len(settled(top.all("b"), rule(target, value))) == count
        return top.document.work["visits"]

    assert visits(400) < 4.5 * visits(100)


@pytest.mark.parametrize("numbers", ["../b/@n", "//@n"])
def test_a_rule_sees_its_own_writes_through_a_shared_part(numbers):
    top = tree("<r><b/><b n='4'/><b/></r>")
    settled(top.children, rule("@n", f"coalesce(@n, max({numbers}) + 1)"))
    assert [held(node, "n") for node in top.children] == ["5", "4", "6"]


def test_shared_parts_that_read_the_target_by_another_name_are_fresh_in_the_end():
    top = tree("<r><b/><b/><b/></r>")
    settled(top.children, rule("@n", "count(../b/@*)"))
    assert [held(node, "n") for node in top.children] == ["3", "3", "3"]
