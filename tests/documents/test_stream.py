import io
import random
from dataclasses import replace

import pytest

from srml_pg import RuleSet, RuleSetError
from srml_pg.documents import files, stream
from srml_pg.documents.ruleset import RuleSetWarning, XmlError
from tests.documents.document_samples import (
    ITEM_RULES,
    ORDER,
    ORDER_TYPES,
    ORDER_XSD,
    element,
    field,
    fixing,
    on,
    random_item,
    ruleset,
)

EXPORT = ORDER_TYPES + element(
    "export", field("made", "xs:date") + '<xs:element ref="order"/>' + field("count")
)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(stream, "USUAL", (20, 10_000))
    monkeypatch.setattr(stream, "LIMIT", (60, 20_000))
    monkeypatch.setattr(stream, "LONGEST", 25_000)
    monkeypatch.setattr(files, "_CHUNK", 333)


def streamed(rules, text, codec="utf-8"):
    return list(rules.stream(io.BytesIO(text.encode(codec))))


def comparable(findings):
    """A stream cannot know whether the first of a name will have a sibling."""
    return sorted(repr(replace(f, path=f.path.replace("[1]", ""))) for f in findings)


@pytest.mark.parametrize(
    ("before", "after", "line_end", "codec"),
    [
        ("<order>", "</order>", "\n", "utf-8"),
        (
            '<?xml version="1.0"?>\n<!-- <a> -->\n<order\n sum="x">',
            "</order>\n<?p?>",
            "\r\n",
            "utf-16",
        ),
        (
            '<!DOCTYPE order [\n<!ENTITY e "1">\n]>\n<order sum="&e;">',
            "</order>",
            "\r",
            "utf-8-sig",
        ),
        ("<export>\n<made>x</made>\n<order>", "</order>\n<count>y</count></export>", "\n", "utf-8"),
        ("\n<export><made>2024-01-01</made><order>", "</order></export>", "\n", "utf-8"),
    ],
)
def test_a_stream_finds_what_the_whole_document_does(before, after, line_end, codec):
    pick, rules = random.Random(before), ruleset(ITEM_RULES, EXPORT)
    text = (before + "".join(random_item(pick) for _ in range(150)) + after).replace("\n", line_end)
    whole, results = rules.validate(text), streamed(rules, text, codec)
    assert len(results) > 20
    assert comparable(v for r in results for v in r.violations) == comparable(whole.violations)
    assert comparable(c for r in results for c in r.corrections) == comparable(whole.corrections)


def test_a_rule_may_read_the_record_around_it_and_the_attributes_above():
    rules = ruleset(on("line", 'assert="@n &lt;= count(../line) and @unit = ../../@unit"'))
    record = '<bill><line n="1" unit="kg"/><line n="2" unit="{}"/></bill>\n'
    text = '<bills unit="kg">' + record.format("kg") * 50 + record.format("lb") + "</bills>"
    found = [(v.path, v.line) for result in streamed(rules, text) for v in result.violations]
    assert found == [("/bills/bill[51]/line[2]", 51)]


@pytest.mark.parametrize(
    "rule",
    [
        on("item", 'id="wide" assert="cost &lt; max(../item/cost)"'),
        on("item", 'id="wide" assert="not(code = preceding-sibling::item/code)"'),
        on("item", 'id="wide" assert="count(following::item) >= 0"'),
        on("item", 'id="wide" assert="count(//item[2]) > 0"'),
        on("item", 'id="wide" assert="string-length(..) > 0"'),
        on("order", 'id="wide" ' + fixing("@sum", "count(item) + string-length(.)")),
        on("order", 'id="wide" ' + fixing("@sum", "1")),
    ],
)
def test_the_rule_that_prevents_streaming_is_named(rule):
    with pytest.raises(RuleSetError, match=r'rule "wide": it does not stay within a repeating'):
        streamed(ruleset(ITEM_RULES + rule), ORDER)


def test_an_element_too_large_for_a_piece_is_not_judged_in_part():
    text = "<r><box>" + "<i/>" * 100 + "</box></r>"
    with pytest.raises(RuleSetError, match='rule "full"'):
        streamed(ruleset(on("box", 'id="full" assert="i[90]"')), text)


def payments(pick, batches, size):
    """A payment file, some of whose counts and control sums are wrong."""

    def header(amounts):
        count, total = len(amounts) + (pick.random() < 0.3), sum(amounts) + (pick.random() < 0.3)
        return f"<count>{count}</count>\n" + pick.choice((f"<sum>{total}</sum>\n",) * 4 + ("",))

    def transfer(amount):
        text = "x" if pick.random() < 0.001 else amount
        return f'<tx fee="{amount % 3}"><amt><value>{text}</value></amt></tx>\n'

    amounts = [[pick.randrange(100) for _ in range(pick.randrange(size))] for _ in range(batches)]
    body = "".join(f"<batch>{header(a)}{''.join(map(transfer, a))}</batch>" for a in amounts)
    return f"<file><pay><head>{header([n for a in amounts for n in a])}</head>{body}</pay></file>"


TOTALS = [
    on("head", 'target="count" value="count(../batch/tx)"', 'assert="sum = sum(//value)"'),
    on("batch", 'target="count" value="count(tx)"', 'target="sum" value="sum(tx/amt/value)"'),
    on("pay", 'target="head/sum" value="sum(batch/tx[@fee = 1]/(amt/value - @fee))"'),
    on("file", 'assert="empty(pay/batch/tx)" message="#{count(.//batch)}, #{sum(//tx/@fee)}"'),
    on("sum", 'assert="sum(../tx/@fee) > 20 or count(/file/pay/batch[@x]) = 1"'),
    on("head", fixing("sum", "sum(../batch/tx/amt/value)"))
    + on("batch", fixing("sum", "sum(tx/amt/value)"), fixing("@n", "count(tx)")),
    on("tx", fixing("@fee", "1")) + on("pay", 'target="head/count" value="sum(batch/tx/@fee)"'),
]


@pytest.mark.parametrize("rules", TOTALS)
@pytest.mark.parametrize(("batches", "size"), [(1, 300), (4, 60), (6, 4)])
def test_sums_and_counts_are_streamed(rules, batches, size):
    pick, rules = random.Random(f"{rules}{batches}"), ruleset(rules)
    for _ in range(4):
        text = payments(pick, batches, size)
        whole, results = rules.validate(text), streamed(rules, text)
        for part in ("violations", "corrections"):
            found = (finding for result in results for finding in getattr(result, part))
            assert comparable(found) == comparable(getattr(whole, part))


def test_a_rule_that_would_keep_every_element_is_refused():
    rules = ruleset(on("i", 'id="share" assert="@n &lt; sum(../i/@n)"'))
    with pytest.raises(RuleSetError, match=r'"share": besides its sums .* more than 60 elements'):
        streamed(rules, "<r>" + '<i n="1"/>' * 100 + "</r>")


def test_a_sum_that_stays_within_its_element_needs_no_outline():
    rules = ruleset(on("i[@n]", 'assert="count(j) = i"'))
    results = streamed(rules, "<r>" + '<i n="1"><i>1</i><j/></i>' * 100 + '<i n="2"/></r>')
    assert [each.path for result in results for each in result.violations] == ["/r/i[101]"]


def test_no_rule_may_read_a_total_that_is_corrected_at_the_end():
    rules = on("order", 'id="sum" ' + fixing("@sum", "sum(item/cost)"))
    with pytest.raises(RuleSetError, match='"part": it reads what "sum" corrects'):
        streamed(ruleset(rules + on("item", 'id="part" assert="cost &lt; ../@sum"')), ORDER)


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("<i></j></r>", "mismatch: i line 101"),
        ("<i>", "malformed"),
        ("<i a=1/></r>", "malformed"),
        ("</r><r/>", "malformed"),
        ("<!--" + " " * 30_000, "markup is not closed"),
    ],
)
def test_malformed_input_has_its_line(ending, cause):
    with pytest.raises(XmlError, match=cause) as caught:
        streamed(ruleset(on("i", 'assert="true()"')), "<r>" + "<i/>\n" * 100 + ending)
    assert caught.value.line == 101


def test_progress_and_the_warning_cover_the_whole_file(tmp_path):
    path, sizes = tmp_path / "long.xml", []
    path.write_text("<r>" + "<i/>" * 500 + "</r>")
    with pytest.warns(RuleSetWarning, match="no rule matches"):
        results = list(ruleset(on("other", 'assert="true()"')).stream(path, sizes.append))
    assert [len(result.warnings) for result in results] == [0] * (len(results) - 1) + [1]
    assert sum(sizes) == path.stat().st_size


def test_a_stream_reads_only_as_far_as_it_has_got():
    file = io.BytesIO(b"<order>" + random_item(random.Random(1)).encode() * 5000)
    next(RuleSet.from_string(ORDER_XSD.replace("sum(item/cost)", "@sum")).stream(file))
    assert file.tell() < 5000
