import random
from decimal import Decimal

import pytest

from srml_pg.engine.evaluator import evaluate
from srml_pg.engine.functions import FUNCTIONS
from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.expressions.parser import ExpressionError, parse_expression, parse_infix, parse_message
from srml_pg.expressions.printer import show
from srml_pg.expressions.signatures import SIGNATURES
from srml_pg.expressions.steps import AXES, DESCENDANTS, PARENT
from srml_pg.expressions.targets import from_root, parse_target
from srml_pg.limits import MAX_DEPTH, MAX_TEXT
from tests.rules.rule_texts import cases

NAMESPACES = {"p": "urn:p"}


def child(name):
    return tree.Step("child", tree.NameTest(name))


def parse(text):
    return parse_expression(text, NAMESPACES, ["old"])


@pytest.mark.parametrize("case", cases("spellings.txt"), ids=lambda case: case[0])
def test_spelling(case):
    assert show(parse(case[0])) == case[-1]
    assert parse(case[-1]) == parse(case[0])


@pytest.mark.parametrize(("marked", "cause"), cases("refusals.txt"))
def test_refusal_has_cause_and_position(marked, cause):
    with pytest.raises(ExpressionError) as caught:
        parse(marked.replace("¦", ""))
    assert cause in caught.value.reason
    assert caught.value.position == marked.index("¦")


def test_shape_of_the_tree():
    assert parse("a//p:b[1.50] - 'x'") == tree.Binary(
        "sub",
        tree.Path(
            tree.Path(child("a"), tree.Step("descendant-or-self", tree.KindTest("node"))),
            tree.Step(
                "child", tree.NameTest("b", "urn:p", "p"), (tree.Number(Decimal("1.5"), "1.50"),)
            ),
        ),
        tree.Literal("x"),
    )


def test_lang_reads_the_nearest_language():
    found = "ancestor-or-self::*[@xml:lang][1]/@xml:lang"
    test = f"starts-with(concat(lower-case({found}), '-'), concat(lower-case('en'), '-'))"
    assert parse("lang('en')") == parse(f"{found} and {test}")


def test_the_evaluator_has_every_function():
    assert set(SIGNATURES) - {"coalesce"} == set(FUNCTIONS) - {"coalesce"}
    assert list(evaluate(parse("coalesce((), 2)"), None)) == [2]


@pytest.mark.parametrize(
    ("infix", "xpath"),
    [
        ("#{../a}/#{../b}/100", "../a div ../b div 100"),
        ("#{a + 1}*2 % 3", "(a + 1) * 2 mod 3"),
        ("#{a}-1", "a - 1"),
        ("round(sum(#{a/b}) / 3, 2) >= 1 and true", "round(sum(a/b) div 3, 2) >= 1 and true()"),
        ("#{a[b = '}']} == 'x' or not(#{c})", "a[b = '}'] = 'x' or not(c)"),
    ],
)
def test_infix(infix, xpath):
    assert parse_infix(infix) == parse(xpath)


def test_message_text_is_never_read_as_an_expression():
    assert parse_message("\n It's #{a}'s   (: #{'}  #{'}#{b} {x} \"\n") == (
        *("It's ", child("a"), "'s (: ", tree.Literal("}  #{"), child("b"), ' {x} "'),
    )


@pytest.mark.parametrize(("target", "written", "expected"), cases("from_target.txt"))
def test_paths_from_the_target(target, written, expected):
    assert from_root(parse(written), parse_target(target, {})) == parse_expression(expected)


DEEP = {
    "brackets": lambda n: "(" * n + "1" + ")" * n,
    "calls": lambda n: "abs(" * n + "1" + ")" * n,
    "lists": lambda n: "(1, " * n + "1" + ")" * n,
    "chain": lambda n: "1" + " + 1" * n,
    "signs": lambda n: "-" * n + "1",
    "nots": lambda n: "NOT " * n + "1",
    "ifs": lambda n: "if (0) then 1 else " * n + "1",
    "filters": lambda n: "(1)[" * n + "1" + "]" * n,
    "variables": lambda n: "some " + ", ".join(["$x in 1"] * n) + " satisfies 1",
    "steps": lambda n: "a" + "/a" * n,
    "predicates": lambda n: "a[" * n + "1" + "]" * n,
    "unions": lambda n: "a" + "|a" * n,
}


@pytest.mark.parametrize("name", DEEP)
def test_the_deepest_expression_can_be_used(name):
    expr = parse(DEEP[name](MAX_DEPTH - 1))
    assert {parse(show(expr))} == {expr}
    assert from_root(expr, child("t")) is not None
    if not any(isinstance(part, tree.Step) for part in tree.walk(expr)):
        assert evaluate(expr, None)


@pytest.mark.parametrize("levels", [MAX_DEPTH, 5000])
@pytest.mark.parametrize("name", DEEP)
def test_a_deeper_expression_is_refused(name, levels):
    with pytest.raises(ExpressionError, match="levels deep"):
        parse(DEEP[name](levels))


def test_length():
    assert len(parse("(" + "1, " * 20_000 + "1)").items) == 20_001
    for read in (parse_expression, parse_infix, parse_message):
        with pytest.raises(ExpressionError, match="longer than"):
            read("1" * (MAX_TEXT + 1))


def random_nodes(rng, depth):
    names = ["a", "div", "if", "in", "NOT", "null", "text", "some", "a b", 'q"', None]
    predicates = tuple(random_tree(rng, depth - 1) for _ in range(rng.randrange(2) if depth else 0))
    test = rng.choice([tree.NameTest(rng.choice(names)), tree.KindTest("text")])
    steps = [tree.Step(rng.choice([*AXES, *["child"] * 9]), test, predicates), PARENT, DESCENDANTS]
    if depth <= 0 or rng.random() < 0.4:
        return rng.choice([*steps, steps[0], tree.ContextItem(), tree.Root(), tree.Target()])
    return rng.choice([tree.Path, tree.Path, tree.Union])(
        random_nodes(rng, depth - 1), random_nodes(rng, depth - 1)
    )


def random_tree(rng, depth):
    def inner():
        return random_tree(rng, depth - 1)

    makers = [
        lambda: tree.Literal("".join(rng.choices("'\" }#{(:", k=3))),
        lambda: tree.Number(Decimal(7), "7.0"),
        lambda: random_nodes(rng, max(depth, 0)),
        lambda: tree.Binary(
            rng.choice([*tree.ARITHMETIC, *tree.COMPARISONS, "and", "or"]), inner(), inner()
        ),
        lambda: tree.Negate(inner()),
        lambda: tree.Union(inner(), inner()),
        lambda: tree.If(inner(), inner(), inner()),
        lambda: tree.Quantified(rng.random() < 0.5, "x", inner(), inner()),
        lambda: tree.Call("not", (inner(),)),
        lambda: tree.Series((inner(), inner())),
        lambda: tree.Filter(inner(), (inner(),)),
    ]
    return rng.choice(makers if depth > 0 else makers[:3])()


def test_printed_trees_parse_back():
    rng = random.Random(1)
    for _ in range(2000):
        expr = random_tree(rng, 4)
        assert parse(show(expr)) == expr, show(expr)


def test_any_text_is_read_or_refused():
    rng = random.Random(2)
    words = " ".join(case[0] for case in cases("spellings.txt") + cases("refusals.txt")).split()
    words += [*"()[]/@*,.'$}", "#{", "::", "//"]
    read = 0
    for _ in range(10_000):
        text = rng.choice(["", " "]).join(rng.choices(words, k=rng.randint(1, 4)))
        try:
            expr = rng.choice([parse_expression, parse_infix])(text, NAMESPACES)
        except ExpressionError as error:
            assert 0 <= error.position <= len(text)
        else:
            read += 1
            assert parse_expression(show(expr), NAMESPACES) == expr, text
    assert read > 300


@pytest.mark.parametrize("form", ["({} BETWEEN 1 AND 2)", "nullif({}, 1)", "({} IS UNKNOWN)"])
def test_a_spelling_that_repeats_its_operand_cannot_make_a_vast_tree(form):
    text = "a"
    for _ in range(40):
        text = form.format(text)
    with pytest.raises(RuleSetError, match="parts"):
        parse(text)
