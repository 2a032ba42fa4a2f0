import itertools
import random
import re
from pathlib import Path

import pytest
from lxml import etree

from srml_pg.engine import pattern_matcher
from srml_pg.engine.pattern_matcher import matches
from srml_pg.errors import RuleSetError
from srml_pg.xsd import patterns
from srml_pg.xsd.charsets import LAST, Listed
from srml_pg.xsd.patterns import parse_pattern

LINES = (Path(__file__).parent / "cases/patterns.txt").read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("line", [line for line in LINES if not line.startswith("#")])
def test_case(line):
    mode, pattern, *texts = line.split("\t")
    options = {"xsd": mode == "xsd", "flags": "" if mode in ("xsd", "-") else mode}
    for text in texts:
        if text[0] == "!":
            with pytest.raises(RuleSetError, match=text[1:]):
                parse_pattern(pattern, **options)
        else:
            assert matches(text[1:].replace("¶", "\n"), pattern, **options) == (text[0] == "+"), (
                text
            )


def generated(rng, atoms, repeats, depth=2):
    def piece():
        nested = depth and rng.random() < 0.3
        atom = f"({generated(rng, atoms, repeats, depth - 1)})" if nested else rng.choice(atoms)
        return atom if atom in ("^", "$") else atom + rng.choice(["", "", "", *repeats])

    branches = range(rng.choice([1, 1, 2]))
    return "|".join("".join(piece() for _ in range(rng.randint(1, 3))) for _ in branches)


def texts(rng, alphabet):
    return ["".join(rng.choices(alphabet, k=rng.randint(0, 5))) for _ in range(25)]


def test_search_agrees_with_re():
    rng = random.Random(1)
    atoms = ["a", "b", "B", ".", "[ab]", "[^a]", r"\d", r"\n", "^", "$"]
    for _ in range(500):
        pattern = generated(rng, atoms, ["?", "*", "+", "*?", "{2}", "{0,2}", "{2,}"])
        flags = "".join(rng.sample("smi", rng.randint(0, 3)))
        python = pattern if "m" in flags else pattern.replace("$", r"\Z")
        reference = re.compile(f"(?{flags}:{python})")
        for text in texts(rng, "aabbA1\n"):
            found = matches(text, pattern, xsd=False, flags=flags)
            assert found == bool(reference.search(text)), (pattern, flags, text)


def test_xsd_patterns_agree_with_libxml2():
    rng = random.Random(2)
    atoms = ["a", "^", ".", "[a-z-[b]]", "[^a1]", r"\d", r"\w", r"\W", r"\i", r"\c", r"\s"]
    atoms += [r"\p{Lu}", r"\p{IsBasicLatin}", r"[\d\-]"]
    for _ in range(300):
        # libxml2 misses matches where classes overlap at a fork: it refuses "1" for
        # \w*\d\p{Lu}?|\w+^. Forks are left to the test with re.
        pattern = "".join(rng.choices(atoms, k=rng.randint(1, 3)))
        pattern += rng.choice(["", "?", "*", "+", "{2}", "{0,2}"])
        validator = etree.XMLSchema(
            etree.XML(
                '<schema xmlns="http://www.w3.org/2001/XMLSchema"><element name="v"><simpleType>'
                f'<restriction base="string"><pattern value="{pattern}"/></restriction>'
                "</simpleType></element></schema>"
            )
        )
        for text in texts(rng, "aab1É-_ ^"):
            expected = validator.validate(etree.XML(f"<v>{text}</v>"))
            assert matches(text, pattern, xsd=True) == expected, (pattern, text)


@pytest.mark.parametrize(
    ("pattern", "flags"),
    [(r"\w", ""), (r"[\p{L}\d-[a-f]]", ""), (r"\C", ""), (".", ""), ("[^k-sß]", "i")],
)
def test_ranges_list_the_characters_that_match(pattern, flags):
    chars = parse_pattern(pattern, xsd=False, flags=flags)
    spans = chars.ranges()
    assert all(a[1] + 1 < b[0] for a, b in itertools.pairwise(spans))
    edges = [edge + step for span in spans for edge in span for step in (-1, 0, 1)]
    for code in {*range(0x2200), *edges} - {-1, LAST + 1}:
        assert Listed(spans).contains(chr(code)) == chars.contains(chr(code)), code


def test_patterns_that_make_others_backtrack_end():
    assert not matches("a" * 200_000, "(a+)+b", xsd=True)
    assert not matches("a" * 200_000 + "!", r"^(\w+\s?)*$", xsd=False)
    assert matches("x" * 4000, ".{1,4000}", xsd=True)


def test_a_full_cache_is_dropped_in_mid_text(monkeypatch):
    monkeypatch.setattr(pattern_matcher, "CACHE_BUDGET", 500)
    rng = random.Random(3)
    matcher = pattern_matcher.Matcher(parse_pattern("[ab]*a[ab]{12}", xsd=True))
    for _ in range(20):
        text = "".join(rng.choices("ab", k=300))
        assert matcher.search(text) == (text[-13] == "a")
        assert len(matcher.states) < 100


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [("a" * (patterns.MAX_LENGTH + 1), "longer"), ("(" * 5000, "nested"), ("[a-" * 5000, "nested")],
    ids=["length", "groups", "classes"],
)
def test_limits(pattern, cause):
    with pytest.raises(RuleSetError, match=cause):
        parse_pattern(pattern, xsd=True)


@pytest.mark.parametrize("pattern", [r"\d-\d{1,2}", r"[a-c]+\.?", r"(\w|-)*b", r".\s?[^1]", "a|"])
def test_many_texts_at_once_get_the_verdicts_of_each(pattern):
    pick = random.Random(pattern)
    texts = ["".join(pick.choices("ab1-2.d \n", k=pick.randrange(5))) for _ in range(3000)]
    failing = {text for text in texts if not pattern_matcher.matches(text, pattern, xsd=True)}
    assert pattern_matcher.mismatches(texts, pattern) == failing != set(texts)
