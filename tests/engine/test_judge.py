from decimal import Decimal

import pytest
from plain_tree import rule, tree

from srml_pg.engine import kinds
from srml_pg.engine.judge import Judge
from srml_pg.engine.kinds import Kind, ValueType
from srml_pg.expressions.parser import parse_expression

MONEY = ValueType(Kind.NUMBER, scale=2, precision=5)
REAL = ValueType(Kind.NUMBER, float_bits=32)


def verdicts(judged, node, old=None):
    return [(f.found, f.expected, f.cause) for f in Judge().failures(judged, node, old)]


@pytest.mark.parametrize(
    ("held", "type", "value", "expected"),
    [
        ("0.33", MONEY, "1 div 3", []),
        ("0.34", MONEY, "1 div 3", [("0.34", "0.33", None)]),
        ("1", MONEY, "999.995", [("1", None, kinds.DOES_NOT_FIT)]),
        ("1", MONEY, "1 div 0", [("1", None, kinds.DIVISION_BY_ZERO)]),
        ("1", MONEY, "(1, 1)", [("1", None, kinds.SEVERAL_VALUES)]),
        ("1", MONEY, "'one'", [("1", None, "text cannot be read as a number")]),
        ("1", MONEY, "missing", [("1", None, None)]),
        (None, MONEY, "missing + 1", []),
        (None, MONEY, "0", [(None, "0", None)]),
        ("(nil)", MONEY, "missing", []),
        ("1.005", MONEY, "instance-value()", []),
        ("NaN", MONEY, "instance-value()", []),
        ("NaN", MONEY, "1", [("NaN", "1", None)]),
        ("1", MONEY, "nan", [("1", None, kinds.DOES_NOT_FIT)]),
        ("x", MONEY, "1", [(None, "1", "text cannot be read as a number")]),
        ("x", MONEY, "missing", [(None, None, "text cannot be read as a number")]),
        ("1000000", REAL, "1000000.9", []),
        ("1000000", REAL, "1000001.5", [("1000000", "1000001.5", None)]),
        ("0", REAL, "1 div 3", [("0", "0.33333334", None)]),
        ("true", "boolean", "1", []),
        ("1", "boolean", "'false'", [("true", "false", None)]),
        ("1.5", "text", "1.50", []),
        ("1.50", "text", "1.50", [("1.50", "1.5", None)]),
        ("1.50", "untyped", "'1.5'", []),
        ("", "untyped", "5", [("", "5", None)]),
    ],
)
def test_a_target_is_compared_with_what_it_would_store(held, type, value, expected):
    target = "" if held is None else f"<t>{held}</t>"
    node = tree(f"<r>{target}<nan>NaN</nan></r>", t=type, nan="number")
    assert verdicts(rule("t", value), node) == expected


def test_match_all_reports_each_failing_instance_and_match_any_the_first():
    node = tree("<r t='2'/>")
    assert [f.instance for f in Judge().failures(rule("@t", "1", "2", "3"), node)] == [0, 2]
    assert verdicts(rule("@t", "1 div 0", "2", match_any=True), node) == []
    assert verdicts(rule("@t", "1", "3", match_any=True), node) == [("2", "1", None)]


def test_a_correction_is_the_first_failing_instance_if_that_can_be_computed():
    node = tree("<r t='2'/>")
    ((failure, value),) = Judge().corrections(rule("@t", "2", "3", "4"), node)
    assert (failure.instance, value) == (1, Decimal(3))
    assert Judge().corrections(rule("@t", "1 div 0", "3"), node) == []
    assert Judge().corrections(rule(None, "false()"), node) == []
    assert node.attributes[0].text == "2"


def test_every_target_of_a_node_is_judged_with_its_own_holder():
    node = tree("<r><t>1</t><t>5</t><t>9</t></r>")
    capped = rule("t", "min((instance-value(), 4))")
    assert verdicts(capped, node) == [("5", "4", None), ("9", "4", None)]


def test_old_is_the_given_node_or_absent():
    frozen = rule(None, "not($old/@n != @n)")
    node = tree("<r n='1'/>")
    assert verdicts(frozen, node) == verdicts(frozen, node, tree("<r n='1'/>")) == []
    assert verdicts(frozen, node, tree("<r n='2'/>")) == [(None, None, None)]


def test_message_parts():
    parts = ("a", *map(parse_expression, ["n", "missing", "1 div 0", "n[1] * 1.50"]))
    node = tree("<r><n>1</n><n>2</n></r>")
    (failure,) = Judge().failures(rule(None, "false()", message=parts), node)
    assert failure.message == ("a", "1 2", "", "?", "1.5")


def test_a_failed_assertion_lists_the_steps_that_found_nothing_even_in_shared_parts():
    top, judge = tree("<r><a n='1'/><a n='2'/></r>"), Judge()
    judged = rule(None, "@n > @least or @n < max(../a/@most) or ../a[@n = 9]")
    for node in top.children:
        (failure,) = judge.failures(judged, node)
        assert [step.test.local for step in failure.absent] == ["least", "most"]


def books(count):
    book = "<book><total>2</total><price>1</price><code>x</code></book>"
    return tree(f"<cart><rate code='x'>3</rate>{book * count}</cart>")


@pytest.mark.parametrize(
    ("condition", "fails"),
    [
        ("total <= sum(../book/total)", False),
        ("total > sum(../book/total)", True),
        ("count(/cart/book) > price", False),
        ("sum(//book/price) div count(../book) = price", False),
        ("sum(ancestor::cart/book/total) > total", False),
        ("sum(current()/../book/total) > total", False),
        ("sum(../book/code) > total", True),
        ("total <= ../book[last()]/total", False),
        ("../rate[@code = current()/code] > total", False),
        ("every $b in ../book satisfies $b/total > 0", False),
        ("every $t in total satisfies $t < sum($t/../../book/total)", False),
        ("sum(../book/(total div sum(../book/total))) > 0", False),
        ("not(preceding-sibling::book[1]/total > total)", False),
        ("not(following-sibling::book[1]/total > total)", False),
        ("sum(preceding-sibling::book/total) >= 0", False),
        ("sum(following-sibling::book[price > 0]/(total * price)) >= 0", False),
    ],
)
def test_work_that_nodes_share_is_linear(condition, fails):
    def visits(count):
        top, judge, judged = books(count), Judge(), rule(None, condition)
        assert {bool(judge.failures(judged, book)) for book in top.all("book")} == {fails}
        return top.document.work["visits"]

    assert visits(400) < 4.5 * visits(100)


def test_rules_on_a_node_itself_keep_nothing():
    top, judge = books(20), Judge()
    for book in top.all("book"):
        assert not judge.failures(
            rule("total", "sum(*[. != 'x'][1]) * price + count(../@id)"), book
        )
    assert judge._memos == {}


def test_shared_results_are_kept_apart_by_anchor_and_until_forgotten():
    top, judge = tree("<r><g><a>1</a><a>2</a></g><g><a>5</a></g></r>"), Judge()
    judged = rule("@sum", "sum(../a)")

    def sums():
        return [judge.failures(judged, node)[0].expected for node in top.all("a")]

    assert sums() == ["3", "3", "5"]
    top.all("a")[0].text = "10"
    judge.forget()
    assert sums() == ["12", "12", "5"]


@pytest.mark.parametrize("axis", ["preceding-sibling", "following-sibling"])
@pytest.mark.parametrize("order", [1, -1])
def test_long_rows_of_siblings_give_what_the_axis_gives(axis, order):
    top = tree(f"<r>{''.join(f'<a>{n}</a><b>{n}</b>' for n in range(40))}</r>")
    judge = Judge()
    judged = rule("@t", f"concat({axis}::a[2], ' ', sum({axis}::a), ' ', ({axis}::a)[1])")
    for node in top.children[::order]:
        texts = [other.text for other in node.on(axis) if other.local == "a"]
        first = min(texts, key=int, default="")
        expected = f"{''.join(texts[1:2])} {sum(map(int, texts))} {first}"
        assert judge.failures(judged, node)[0].expected == expected
