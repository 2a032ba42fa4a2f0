import random
from pathlib import Path
from xml.sax.saxutils import quoteattr

import pytest
from lxml import etree

from srml_pg.engine.coercion import read
from srml_pg.engine.facets import constraints, first_broken, value_type
from srml_pg.engine.kinds import Kind, ValueType
from srml_pg.engine.lexical import FORMS, INTEGER_RANGES
from srml_pg.errors import RuleSetError
from srml_pg.xsd.types import SimpleType

LINES = (Path(__file__).parent / "cases/facets.txt").read_text(encoding="utf-8").splitlines()


def simple_type(description):
    builtin, *words = description.split()
    pairs = [tuple(word.split("=", 1)) for word in words]
    patterns, options = (tuple(v for k, v in pairs if k == n) for n in ("pattern", "enumeration"))
    return SimpleType(
        builtin,
        tuple(pair for pair in pairs if pair[0] not in ("pattern", "enumeration")),
        (patterns,) if patterns else (),
        (options,) if options else (),
    )


def libxml2(description):
    builtin, *words = description.split()
    pairs = (word.split("=", 1) for word in words)
    facets = "".join(f"<{name} value={quoteattr(value)}/>" for name, value in pairs)
    validator = etree.XMLSchema(
        etree.XML(
            '<schema xmlns="http://www.w3.org/2001/XMLSchema"><element name="v"><simpleType>'
            f'<restriction base="{builtin}">{facets}</restriction></simpleType></element></schema>'
        )
    )
    return lambda text: validator.validate(etree.XML(f"<v>{text}</v>"))


def broken(type, kind, text):
    found = first_broken(constraints(type, Kind(kind)), read(text, ValueType(Kind(kind))))
    return found and found.message


@pytest.mark.parametrize("line", [line for line in LINES if not line.startswith("#")])
def test_case(line):
    kind, description, *values = line.split("\t")
    for value in values:
        valid, text = value[0] == "+", value[1:]
        assert (broken(simple_type(description), kind, text) is None) == valid, text
        if kind == "text":
            assert libxml2(description)(text) == valid, text


SAMPLES = {
    **{name: ["1", "-1", "127", "65535", "2147483647"] for name in INTEGER_RANGES},
    "decimal": ["-1.50", ".5"],
    "boolean": ["1", "true"],
    "date": ["2024-02-29", "2100-02-28+14:00", "1600-02-29Z", "2023-11-30"],
    "dateTime": ["2024-12-31T23:59:59.5-05:30", "2024-01-01T24:00:00"],
    "time": ["23:59:59Z", "24:00:00"],
    "gYear": ["2024", "-0001Z"],
    "gYearMonth": ["2024-12"],
    "gMonth": ["--12"],
    "gMonthDay": ["--02-29", "--11-30"],
    "gDay": ["---31Z"],
    "duration": ["P1Y2M3DT4H5M6.7S", "-PT1M", "P1D"],
    "hexBinary": ["0aF9"],
    "language": ["en-GB", "abcdefgh"],
    "Name": ["a:b"],
    "NCName": ["a.b"],
    "NMTOKEN": ["1-a"],
}


@pytest.mark.parametrize("builtin", SAMPLES)
def test_lexical_forms_agree_with_libxml2_on_mutated_texts(builtin):
    assert builtin in FORMS
    rng, valid = random.Random(builtin), libxml2(builtin)
    checks = constraints(SimpleType(builtin), Kind.TEXT)
    for _ in range(400):
        text = rng.choice(SAMPLES[builtin])
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(["", *"0123469-+:.TZMa"]) + text[at + rng.randint(0, 1) :]
        assert (first_broken(checks, text) is None) == valid(text), text


def test_lists():
    sizes = SimpleType("anySimpleType", (("length", "2"),), item=simple_type("int maxInclusive=9"))
    assert broken(sizes, "text", " 1\n9 ") is None
    assert broken(sizes, "text", "1 10") == "The value must be a list of restricted xsd:int"
    assert broken(sizes, "text", "") == "The value must have exactly 2 items"


def test_unions():
    members = (SimpleType("byte"), SimpleType("date"), simple_type("token enumeration=none"))
    union = SimpleType("anySimpleType", members=members)
    assert [broken(union, "text", text) for text in ("7", "2024-01-01", "none")] == [None] * 3
    assert broken(union, "number", "7.0") is None
    assert "xsd:byte or xsd:date" in broken(union, "number", "700")
    narrowed = SimpleType("anySimpleType", enumerations=(("07", "none"),), members=members)
    assert [not broken(narrowed, "text", text) for text in ("7", "none", "8")] == [
        True,
        True,
        False,
    ]


def test_every_derivation_step_must_hold():
    type = SimpleType("string", patterns=(("a.*", "b.*"), (".*z",)))
    assert broken(type, "text", "bz") is None
    assert broken(type, "text", "cz") == "The value must match the pattern a.* or b.*"
    assert broken(type, "text", "a") == "The value must match the pattern .*z"


def test_numbers_of_any_length():
    assert broken(simple_type("integer totalDigits=131072"), "number", "9" * 131_072) is None
    assert broken(simple_type("integer totalDigits=131071"), "text", "9" * 131_072)


@pytest.mark.parametrize(
    ("description", "kind", "cause"),
    [
        ("int", "date", "cannot apply"),
        ("time", "timestamp", "cannot apply"),
        ("duration", "number", "cannot apply"),
        ("int maxLength=3", "number", "does not apply"),
        ("int minInclusive=x", "number", "cannot be read"),
        ("string maxLength=-1", "text", "not a count"),
        ("string pattern=(", "text", "never closed"),
    ],
)
def test_types_that_cannot_apply(description, kind, cause):
    with pytest.raises(RuleSetError, match=cause):
        constraints(simple_type(description), Kind(kind))


@pytest.mark.parametrize(
    ("description", "expected"),
    [
        ("float", ValueType(Kind.NUMBER, float_bits=32)),
        ("double", ValueType(Kind.NUMBER, float_bits=64)),
        ("positiveInteger", ValueType(Kind.NUMBER, scale=0)),
        ("byte", ValueType(Kind.NUMBER, scale=0, bounds=(-128, 127))),
        ("decimal fractionDigits=4 fractionDigits=2", ValueType(Kind.NUMBER, scale=2)),
        ("dateTime", ValueType(Kind.TIMESTAMP, any_zone=True)),
        ("string", ValueType(Kind.TEXT)),
        ("token", ValueType(Kind.TEXT, white_space="collapse")),
        ("anySimpleType", ValueType(Kind.UNTYPED)),
    ],
)
def test_value_types(description, expected):
    assert value_type(simple_type(description)) == expected
