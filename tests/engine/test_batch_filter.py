import random
from functools import partial

import pytest
from plain_tree import UNTYPED, rule, tree

from srml_pg.engine.batch_filter import Column, plain_numbers, suspects
from srml_pg.engine.coercion import read, read_all
from srml_pg.engine.judge import Judge
from srml_pg.engine.kinds import CannotCompute, Kind, ValueType

TYPES = {
    "n": ValueType(Kind.NUMBER, scale=1),
    "f": ValueType(Kind.NUMBER, float_bits=32),
    "t": ValueType(Kind.TEXT),
    "b": ValueType(Kind.BOOLEAN),
    "d": ValueType(Kind.DATE),
    "u": UNTYPED,
}
TEXTS = {
    "n": ["0", "1", "2.0", "-1.5", "NaN"],
    "f": ["1", "2", "0.33333334", "1.0000005", "INF"],
    "t": ["1", "2", "1.0", "a", ""],
    "b": ["true", "0"],
    "d": ["2024-01-01", "2024-01-02"],
    "u": ["1", "2.0", "02", "true", "a"],
}
LEAVES = [*TYPES, *"nnfu", "0", "1", "2", "3", "'1'", "'a'", "true()", "instance-value()"]
FORMS = [
    *(
        f"({{}} {op} {{}})"
        for op in ("+", "-", "*", "div", "mod", "=", "=", "<", ">=", "and", "or")
    ),
    *(f"{name}({{}})" for name in ("-", "not", "exists", "sum", "round", "string", "name")),
    "(if ({}) then {} else {})",
    "coalesce({}, {})",
    "concat({}, {})",
]


def column(nodes, step):
    found = [node.select(step.axis, step.test) for node in nodes]
    return Column([each[0].value() if each else None for each in found], TYPES[step.test.local])


def expression(rng, depth):
    if not depth or rng.random() < 0.25:
        return rng.choice(LEAVES)
    return rng.choice(FORMS).format(*(expression(rng, depth - 1) for _ in range(3)))


def record(rng):
    fields = (f"<{n}>{rng.choice(TEXTS[n])}</{n}>" for n in TYPES if rng.random() < 0.9)
    return f"<r>{''.join(fields)}</r>"


def test_screening_never_clears_a_node_that_a_judge_fails():
    rng, cleared = random.Random(1), 0
    nodes = tree(f"<all>{''.join(record(rng) for _ in range(200))}</all>", **TYPES).children
    for _ in range(1500):
        target = rng.choice([None, None, *TYPES])
        values = [expression(rng, 2) for _ in range(rng.randint(1, 2) if target else 1)]
        judged = rule(target, *values, match_any=rng.random() < 0.5)
        for batch in (rng.sample(nodes, size) for size in (1, 2, 2, 3)):
            doubted = suspects(judged, len(batch), partial(column, batch))
            for index, node in enumerate(batch):
                if index not in doubted:
                    cleared += 1
                    assert not Judge().failures(judged, node), (target, values, node)
    assert cleared > 1000


@pytest.mark.parametrize(
    ("judged", "expected"),
    [
        (rule("f", "n * u div 3"), [2]),
        (rule("n", "if (t = 'a') then '2' else instance-value()"), [0]),
        (rule(None, "n < 2 or starts-with(t, 'b')"), [2]),
        (rule(None, "1 div (n - 1) > 0"), [0, 1, 2]),
        (rule(None, "count(../r) > 0"), [0, 1, 2]),
    ],
)
def test_only_failing_nodes_are_suspect_unless_screening_is_unsure(judged, expected):
    rows = [(1, 1, "0.33333334", "a"), (3, 2, "2", "b"), (2, 3, "5", "a")]
    xml = "".join(f"<r><n>{n}</n><u>{u}</u><f>{f}</f><t>{t}</t></r>" for n, u, f, t in rows)
    nodes = tree(f"<all>{xml}</all>", **TYPES).children
    assert list(suspects(judged, 3, partial(column, nodes))) == expected


@pytest.mark.parametrize("type", [TYPES["n"], TYPES["f"]])
def test_reading_many_texts_is_reading_each(type):
    for texts in ([], ["1", "-2.50", "1"], ["1", " 2 ", "1e2", "INF"], ["0.1234567891"]):
        assert read_all(texts, type) == [read(text, type) for text in texts]
    for text in ("1,2", "", "1_0"):
        with pytest.raises(CannotCompute):
            read_all(["1", text], type)


def test_only_short_decimals_are_read_as_plain_numbers():
    for texts in (["1", "-2.50", "1"], [f"{n}.5" for n in range(300)]):
        assert plain_numbers(texts, TYPES["n"]) == [read(text, TYPES["n"]) for text in texts]
        for odd in (None, "", " 1", "1_0", "NaN", "1e3", "9" * 300):
            assert plain_numbers([*texts, odd], TYPES["n"]) is None


def test_a_quotient_that_is_rounded_is_not_taken_for_an_exact_product():
    nodes = tree("<all><r><u>0.0000000000000000001</u></r></all>", **TYPES).children
    judged = rule(None, "u div 100 > 0")
    assert Judge().failures(judged, nodes[0])
    assert list(suspects(judged, 1, partial(column, nodes))) == [0]
