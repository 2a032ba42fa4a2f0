"""Patterns and changes of case mean in PostgreSQL what they mean in Python."""

import random
from itertools import product

import pytest

from srml_pg.engine.pattern_matcher import matches
from srml_pg.sqlgen import regexes
from srml_pg.sqlgen.error_guards import fires
from srml_pg.sqlgen.letter_case import recased
from srml_pg.sqlgen.like_patterns import fits_mask
from srml_pg.sqlgen.logic import Unsupported
from srml_pg.xsd.patterns import parse_pattern

ATOMS = [
    *[
        "a",
        "b",
        "B",
        "é",
        "😀",
        " ",
        "-",
        ".",
        "^",
        "$",
        "'",
        r"\\",
        r"\.",
        r"\n",
        r"\]",
        "#",
        "()",
    ],
    *[r"\d", r"\D", r"\w", r"\s", r"\i", r"\p{Ll}", r"\P{L}", r"\p{IsGreek}", "[a-c]", "[^a]"],
    *["[a-z-[b]]", r"[\d-[1]]", "[a-[a]]", r"[\^\-\[]", "[:a:]", "k"],
]
COUNTS = ["", "", "", "?", "*", "+", "{2}", "{0}", "{1,2}", "{2,}"]


def random_pattern(rng, depth=2):
    def part():
        atom = f"({random_pattern(rng, depth - 1)})" if depth and rng.random() < 0.3 else None
        return (atom or rng.choice(ATOMS)) + rng.choice(COUNTS)

    branches = ("".join(part() for _ in range(rng.randint(0, 3))) for _ in range(rng.randint(1, 2)))
    return "|".join(branches)


def found_in_sql(conn, pattern, texts):
    test = regexes.matches("t", pattern).replace("%", "%%")
    return [row[0] for row in conn.execute(f"SELECT {test} FROM unnest(%s::text[]) t", [texts])]


@pytest.mark.parametrize("seed", range(3))
def test_random_patterns(bench, seed):
    rng = random.Random(seed)
    texts = [
        "".join(rng.choices("aabBé😀1٣ -.\n\r\\^$'\u212aλ", k=rng.randint(0, 4))) for _ in range(80)
    ]
    for _ in range(60):
        text, xsd = random_pattern(rng), rng.random() < 0.5
        flags = "" if xsd else "".join(rng.sample("smi", rng.randint(0, 2)))
        try:
            found = found_in_sql(bench.conn, parse_pattern(text, xsd=xsd, flags=flags), texts)
        except Unsupported:
            assert not xsd and ("^" in text or "$" in text)
            continue
        assert found == [matches(t, text, xsd=xsd, flags=flags) for t in texts], (text, xsd, flags)


@pytest.mark.parametrize(
    "text",
    [
        *["a{256}", "a{255,256}", "a{0,600}", "a{300,}", "a{510,511}", ".{1,4000}", r"\w{1,2000}"],
        *["(a?){60}", "(a|b|aa){0,500}", "(a{1,20}){0,30}", "(a*b?){60}", r"(\p{L}|\d){0,1000}"],
    ],
)
def test_long_repeats(bench, text):
    texts = ["a" * n for n in (0, 1, 254, 255, 256, 257, 299, 300, 509, 510, 511, 512, 600, 601)]
    expected = [matches(t, text, xsd=True) for t in texts]
    assert found_in_sql(bench.conn, parse_pattern(text, xsd=True), texts) == expected


@pytest.mark.parametrize(
    "text", ["a{20000}", "(a{0,20}){0,100}", "(a?){2000}", "((a|b)?c?){900}", "(^|a?$)*"]
)
def test_what_postgresql_might_find_too_complex_is_refused(text):
    with pytest.raises(Unsupported, match="too complex"):
        regexes.matches("t", parse_pattern(text, xsd=False))


@pytest.mark.parametrize(
    "text",
    [
        r"\d-\d{2}|\d{2}-\d",
        r"1[01]{1,3}",
        r"_\d%\d?",
        r"\d\\\d",
        r"\d{0,2}",
        r"(\d-){2}",
        r"[1\-]-",
    ],
)
def test_masks_pass_exactly_the_ascii_texts_that_match(bench, text):
    texts = ["".join(chars) for n in range(5) for chars in product("01-_%\\٣", repeat=n)]
    test = fits_mask("t", parse_pattern(text, xsd=True)).replace("%", "%%")
    passed = bench.conn.execute(f"SELECT t FROM unnest(%s::text[]) t WHERE {test}", [texts])
    assert [t for (t,) in passed] == [
        t for t in texts if t.isascii() and matches(t, text, xsd=True)
    ]


@pytest.mark.parametrize("name", ["upper", "lower"])
def test_case(bench, name):
    rng = random.Random(0)
    cased = [c for c in map(chr, range(1, 0x110000)) if c.upper() != c or c.lower() != c]
    words = ["".join(rng.choices("ΣΣΑa .'\u0301\u0345ß1", k=rng.randint(1, 5))) for _ in range(500)]
    sql, faults = recased(name, "t")
    query = f"SELECT t, {sql}, {fires(faults)} FROM unnest(%s::text[]) t"
    rows = bench.conn.execute(query, [cased + words]).fetchall()
    assert [t for t, changed, unsure in rows if not unsure and changed != getattr(t, name)()] == []
    assert all(max(t) >= "\u1e00" for t, _, unsure in rows if unsure)
