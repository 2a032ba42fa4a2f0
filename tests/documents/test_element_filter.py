import random

import pytest

from srml_pg.documents import element_filter, tag_index
from srml_pg.documents.flat_records import flat_fields
from srml_pg.documents.tag_positions import Markup
from srml_pg.documents.tree import parse, text_of
from srml_pg.engine.judge import Judge
from tests.documents.document_samples import (
    ITEM_RULES,
    ORDER,
    ORDER_RULES,
    ORDER_TYPES,
    fixing,
    on,
    random_item,
    ruleset,
)

MORE_RULES = on(
    "item",
    'assert="1 = 2"',
    fixing("cost", "qty * price + fee"),
    fixing("@kind", "if (qty = 3) then 'café' else @kind"),
    'assert="count(qty) = 1 and (fee or price > 2)" message="#{count(../item)} #{name(..)}"',
) + on("qty", fixing(".", "if (. = 7) then 1 else ."))


@pytest.mark.parametrize("declarations", [None, ORDER_TYPES])
@pytest.mark.parametrize("rules", [ITEM_RULES + ORDER_RULES, ITEM_RULES + MORE_RULES])
def test_screening_changes_no_result(rules, declarations, monkeypatch):
    pick, rules = random.Random(3), ruleset(rules, declarations)
    text = "<order>" + "".join(random_item(pick) for _ in range(400)) + "</order>"
    monkeypatch.setattr(element_filter.batch_filter, "BATCH", 4)  # One odd value spoils its batch.
    screened = rules.correct(text)
    monkeypatch.setattr(element_filter, "_WORTHWHILE", 10**9)
    assert screened == rules.correct(text)
    assert screened.violations
    assert screened.corrections


def test_only_suspects_are_judged_one_by_one(monkeypatch):
    calls, failures = [], Judge.failures
    monkeypatch.setattr(Judge, "failures", lambda *args: calls.append(1) or failures(*args))
    text = "<r>" + "<i><a>1</a></i><i><a>2</a></i>" * 500 + "<i><a>0</a></i>" * 3 + "</r>"
    assert not ruleset(on("i", 'assert="a > 0"')).validate(text).valid
    assert len(calls) == 3


ODDITIES = [
    *("", "<a/>", "<a />text", "<a></a>", '<a x="/>" y=\'"\'>1</a>', "<a>x/></a>", "<a\n>1</a>"),
    *(
        "<a>&lt;&#13;&#x41;\r\n</a>",
        "<a>1</a >",
        "<a>1</a><a>2</a>",
        "<a><b>1</b></a>",
        "<ab>1</ab>",
    ),
    *("<p:a>1</p:a>", '<a xmlns="urn:p">1</a>', "<a><!--c-->1</a>", "<b>0</b>", "<i/>", "<i></i>"),
    *(f"<a>&#{'0' * 5000}49;</a>", "<a>]]<!---->></a>", '<a x="]]>"><![CDATA[\r]]>\n</a>'),
    *("<!-- <a>9</a> -->", "<?pi <a>9</a>?>", "<a>\r<!---->\n</a>", "<![CDATA[<a>9</a>]]>"),
    *("<a><![CDATA[<!--&lt;]]>1<![CDATA[-->]]></a>", "<a><!--<![CDATA[-->1<?p ]]>?></a>"),
    *("</i><a>outside</a><i>", "</i><i/><i>", '</i><i n="&gt;">', "</i><p:i><a>1</a></p:i><i>"),
]


def test_fields_read_from_the_text_are_the_trees():
    pick, read = random.Random(1), 0
    for _ in range(300):
        records = ["<a>1</a> <b>2</b>" for _ in range(200)]
        for _ in range(pick.randrange(3)):
            records[pick.randrange(200)] = pick.choice(ODDITIES) + pick.choice(("", "<b> 3</b>"))
        text = '<r xmlns:p="urn:p">' + "".join(f"<i>{each}</i>\n" for each in records) + "</r>"
        root = parse(text)
        found = list(root.iter("i"))
        for tag, texts in flat_fields(Markup(text), found, ["a", "b"]).items():
            pairs = [pair for pair in zip(found, texts, strict=True) if pair[1] is not None]
            assert pairs == [(each.getparent(), text_of(each)) for each in root.iter(tag)]
            read += 1
    assert 250 < read < 580


def test_a_comment_does_not_send_the_records_back_to_the_tree():
    text = "<r><!-- c -->" + "<i><!-- d --><a>1<![CDATA[<]]></a></i>" * 2 + "</r>"
    assert flat_fields(Markup(text), list(parse(text).iter("i")), ["a"]) == {"a": ["1<", "1<"]}


@pytest.mark.parametrize("declarations", [None, ORDER_TYPES])
def test_flat_records_give_the_same_result(declarations, monkeypatch):
    rules = ruleset(ITEM_RULES + MORE_RULES + on("item", 'assert="cost div 8 > 1.7"'), declarations)
    items = ORDER[ORDER.index("<item") : ORDER.index("</order>")]
    odd = items.replace("TE1", "te1").replace("<fee>3</fee>", "").replace(">6<", "> 6&#48;<")
    text = f"<order>{items * 150}{odd}{items * 150}</order>"
    quick = rules.correct(text)
    monkeypatch.setattr(tag_index, "MANY", 10**9)
    monkeypatch.setattr(element_filter, "_WORTHWHILE", 10**9)
    assert quick == rules.correct(text)
    assert quick.corrections
