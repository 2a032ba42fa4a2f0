import decimal
import random
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import pytest
from plain_tree import tree

from srml_pg.engine import kinds
from srml_pg.engine.evaluator import evaluate
from srml_pg.engine.functions import FUNCTIONS
from srml_pg.engine.kinds import CannotCompute, Kind
from srml_pg.engine.nodes import Node
from srml_pg.engine.values import kind_of, spell
from srml_pg.expressions.parser import parse_expression
from srml_pg.expressions.signatures import SIGNATURES
from srml_pg.expressions.tree import Binary, Call, Variable
from srml_pg.limits import MAX_DEPTH

CASES = Path(__file__).parent / "cases"
LINES = (CASES / "expressions.txt").read_text(encoding="utf-8").splitlines()
EXPRESSIONS = [line.split(" => ") for line in LINES if line and not line.startswith("#")]

ORDER = tree(
    (CASES / "order.xml").read_bytes(),
    **dict.fromkeys(["id", "qty", "price", "unknown", "endless", "void"], "number"),
    **dict.fromkeys(["paid", "open", "shipped"], "boolean"),
    **dict.fromkeys(["placed", "due", "forever", "ancient"], "date"),
    **dict.fromkeys(["code", "word"], "text"),
    ref="uuid",
    packed="timestamp",
    sent="timestamptz",
    opens="time",
)


def shown(item):
    if isinstance(item, Node):
        return f"<{item.local}>"
    return f'"{item}"' if kind_of(item) in (Kind.TEXT, Kind.UNTYPED) else spell(item)


def outcome(text):
    try:
        return ", ".join(map(shown, evaluate(parse_expression(text), ORDER))) or "()"
    except CannotCompute as error:
        return f"! {error}"


def calculated(op, a, b):
    return evaluate(Binary(op, Variable("a"), Variable("b")), None, {"a": [a], "b": [b]})[0]


@pytest.mark.parametrize(("text", "expected"), EXPRESSIONS)
def test_case(text, expected):
    assert outcome(text) == expected


def test_the_ambient_decimal_context_changes_nothing():
    hostile = decimal.Context(prec=1, rounding=decimal.ROUND_UP, Emin=0, Emax=1, capitals=0)
    hostile.traps = dict.fromkeys(hostile.traps, True)
    with decimal.localcontext(hostile):
        assert [outcome(text) for text, _ in EXPRESSIONS] == [result for _, result in EXPRESSIONS]


def test_the_registry_and_the_signatures_name_the_same_functions():
    assert {*FUNCTIONS, "coalesce"} == set(SIGNATURES)


@pytest.mark.parametrize("name", SIGNATURES)
def test_every_function_takes_the_arguments_of_its_signature(name):
    least, most = SIGNATURES[name]
    assert any(f"{name}(" in text for text, _ in EXPRESSIONS)
    for count in range(least, (most if most is not None else least + 2) + 1):
        call = parse_expression(f"{name}({', '.join(['missing'] * count)})")
        assert len(evaluate(call, tree("<a>1</a>"))) <= 1


def test_without_a_node_only_constants_can_be_computed():
    assert evaluate(parse_expression("1 + 2"), None) == [3]
    for text in ("a", ".", "/", "current()", "a + 1"):
        with pytest.raises(CannotCompute, match=kinds.NOT_A_NODE):
            evaluate(parse_expression(text), None)


def test_quotients_round_half_away_from_zero():
    rng = random.Random(1)
    for _ in range(3000):
        a, b = (
            Decimal(f"{rng.choice('+-')}{rng.randint(1, 10 ** rng.randint(0, 50))}e{exponent}")
            for exponent in (rng.randint(-45, 30), rng.randint(-20, 20))
        )
        exact = Fraction(a) / Fraction(b) * 10**20
        rounded = int(abs(exact) + Fraction(1, 2)) * (1 if exact > 0 else -1)
        assert Fraction(calculated("div", a, b)) == Fraction(rounded, 10**20), (a, b)


def test_the_longest_numerics_stay_exact():
    text = f"{'9' * 131_072}.{'9' * 16_383}"
    longest = Decimal(text)
    square = calculated("mul", longest, longest)
    assert spell(calculated("add", longest, Decimal("1e-16383"))) == "1" + "0" * 131_072
    assert calculated("mod", square, longest) == calculated(
        "sub", longest, calculated("mul", longest, Decimal("1e-16383"))
    )
    assert spell(calculated("div", longest, longest)) == "1"
    assert spell(calculated("mul", text, Decimal(1))) == text


@pytest.mark.parametrize(
    ("op", "a", "b"),
    [
        ("mul", "1e400000", "1e400000"),
        ("add", "1e400000", "1e-400000"),
        ("div", "1e400000", "3e-400000"),
        ("mod", "1e400000", "3e-400000"),
    ],
)
def test_a_number_past_the_limit_is_refused_and_never_rounded(op, a, b):
    with pytest.raises(CannotCompute, match=kinds.NUMBER_TOO_LONG):
        calculated(op, Decimal(a), Decimal(b))


def test_texts_and_sequences_past_the_limit_are_refused():
    variables = {"old": ["x" * (kinds.MAX_TEXT // 2 + 1)]}
    with pytest.raises(CannotCompute, match=kinds.TEXT_TOO_LONG):
        evaluate(Call("concat", (Variable("old"),) * 2), None, variables)
    with pytest.raises(CannotCompute, match=kinds.TOO_MANY_ITEMS):
        evaluate(parse_expression("($old, $old)"), None, {"old": [True] * (kinds.MAX_ITEMS - 1)})


@pytest.mark.parametrize(
    ("step", "expected"), [("{} + 1", str(MAX_DEPTH - 3)), ("abs({})", "1"), ("({})[1]", "1")]
)
def test_the_deepest_expressions_run(step, expected):
    text = "1"
    for _ in range(MAX_DEPTH - 4):
        text = step.format(text)
    assert outcome(text) == expected
