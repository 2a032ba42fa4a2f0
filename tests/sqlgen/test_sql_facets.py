"""XSD types as SQL: the first broken constraint is the evaluator's, on every kind of column."""

import pytest
from awkward_data import TEXTS

from srml_pg.sqlgen.checks import holds
from srml_pg.sqlgen.logic import Unsupported
from srml_pg.sqlgen.query import Query

SAMPLES = [
    *TEXTS,
    *[
        "+7",
        "007",
        "0.050",
        "12.345",
        "1000",
        ".5",
        "5.",
        "INF",
        "-INF",
        "1e1234",
        "false",
        "1" * 1200,
    ],
    *["2024", "1999Z", "-0044", "2024-02", "--02", "--02-29", "---31+02:00", "2024-02-29+14:00"],
    *["2024-02-29T24:00:00", "2024-03-10T10:00:00.1234567", "24:00:00", "00:00:00", "10:00:00"],
    *["P1Y", "P12M", "P365D", "P366D", "P1M", "P30D", "P27D", "-P1D", "PT24H", "P1DT0.5S", "PT36H"],
    *["0aFF", "0AFF", "abc=", "YW Jj", "YQ==", "en-GB", "a:b", "x_1", "http://a/b#c", "٣٤"],
    *["1 2 3", " 1  20 ", "1.50 00.5", "100 0.001", "a b c", "red  ab", "true 0", "1 x"],
    *["2024-02-29 2024-03-01", "1e2 INF", "2024-03-01", "2024-03-10T10:00:00Z"],
]


def restricted(base, **facets):
    listed = "".join(
        f'<xs:{name} value="{value}"/>'
        for name, values in facets.items()
        for value in (values if isinstance(values, list) else [values])
    )
    if base.startswith("<"):
        return f"<xs:simpleType><xs:restriction>{base}{listed}</xs:restriction></xs:simpleType>"
    return (
        f'<xs:simpleType><xs:restriction base="xs:{base}">{listed}</xs:restriction></xs:simpleType>'
    )


def list_of(item):
    return f"<xs:simpleType><xs:list>{item}</xs:list></xs:simpleType>"


def union(*members):
    return f"<xs:simpleType><xs:union>{''.join(members)}</xs:union></xs:simpleType>"


def schema(table, column, simple_type, use="optional"):
    return (
        f'<xs:schema xmlns:xs="http://www.w3.org/2001/XMLSchema"><xs:element name="{table}">'
        f'<xs:complexType><xs:attribute name="{column}" use="{use}">{simple_type}</xs:attribute>'
        "</xs:complexType></xs:element></xs:schema>"
    )


NUMBERS = [
    restricted("integer"),
    restricted("unsignedByte"),
    restricted("long", minExclusive=0),
    restricted("decimal", minInclusive="0.15", maxExclusive=100),
    restricted("decimal", totalDigits=2),
    restricted("decimal", totalDigits=5, fractionDigits=1),
    restricted("decimal", enumeration=["1.0", "2.5", "0.15"]),
    restricted("decimal", pattern=r"\d(\.\d)?"),
    restricted("double", minInclusive=0),
    restricted("double", maxInclusive="INF"),
    restricted("float", maxExclusive="1e2"),
    restricted("float", enumeration=["NaN", "-INF", "1"]),
    restricted("boolean"),
    restricted("boolean", pattern="1"),
    restricted("gYear", minInclusive=2000),
    restricted("string", maxLength=2),
    union(restricted("negativeInteger"), restricted("decimal", minInclusive=3)),
]
MOMENTS = [
    restricted("date"),
    restricted("date", minExclusive="2024-02-29"),
    restricted("dateTime", maxInclusive="2024-03-10T01:30:00+02:00"),
    restricted("dateTime", enumeration=["2024-02-29T00:00:00", "2024-03-10T10:00:00Z"]),
    restricted("dateTime", pattern=r"2024.*00Z?"),
]
TIMES = [restricted("time", minInclusive="10:00:00"), restricted("time", enumeration="00:00:00")]
STRINGS = [
    restricted("string", minLength=1, maxLength=3),
    restricted("string", pattern=[r"\d+", r"\p{Lu}\w*"]),
    restricted("string", enumeration=["a", "red", "é", "true"]),
    restricted("normalizedString", enumeration=" a  b "),
    restricted("token", length=3),
]
LEXICAL = [
    *map(restricted, ["NCName", "language", "anyURI", "duration", "NMTOKENS", "gMonthDay"]),
    restricted("gYearMonth", maxInclusive="2024-02"),
    restricted("gMonth", enumeration="--02"),
    restricted("gDay", minExclusive="---30"),
    restricted("duration", maxInclusive="P1Y"),
    restricted("duration", minExclusive="P28D"),
    restricted("duration", enumeration=["P1D", "P1Y"]),
    restricted("hexBinary", length=2, enumeration="0aff"),
    restricted("base64Binary", minLength=2),
    restricted("base64Binary", enumeration="YWJj"),
    restricted(list_of(restricted("string")), length=3),
    list_of(restricted("string", maxLength=2, pattern="[^1].*")),
    list_of(restricted("token", enumeration=["a", "b", "c", "a b"])),
    list_of(restricted("byte", minExclusive=0, maxInclusive=3)),
    list_of(restricted("decimal", totalDigits=2)),
    list_of(restricted("decimal", fractionDigits=1)),
    list_of(restricted("decimal", enumeration=["1", "20.0"])),
    list_of(restricted("boolean")),
    list_of(restricted("date")),
    list_of(restricted("double")),
    union(restricted("date"), restricted("string", enumeration="red"), restricted("byte")),
]


@pytest.mark.parametrize(
    ("columns", "types"),
    [
        ("i2 i8 n n2 f4 f8 cash pct", NUMBERS),
        ("day stamp zoned", MOMENTS),
        ("clock", TIMES),
        ("flag", [restricted("boolean", pattern="true"), restricted("string", length=4)]),
        ("t folded c4 hue doc uid", STRINGS),
    ],
)
def test_types_on_columns(bench, columns, types):
    for column in columns.split():
        for number, simple_type in enumerate(types):
            use = "required" if number % 2 else "optional"
            for check in bench.bind(schema("line", column, simple_type, use)):
                bench.compare(check, constant_rows=(number,))


@pytest.fixture(scope="module")
def samples(bench):
    bench.conn.execute("CREATE TABLE sample (id serial PRIMARY KEY, t text COLLATE any_case)")
    bench.conn.execute("INSERT INTO sample (t) SELECT unnest(%s::text[])", [[*SAMPLES, None]])
    bench.forget_tables()


@pytest.mark.parametrize("simple_type", NUMBERS + MOMENTS + TIMES + STRINGS + LEXICAL)
def test_types_on_text(bench, samples, simple_type):
    (check,) = bench.bind(schema("sample", "t", simple_type))
    answers = bench.compare(check, constant_rows=(0, 16, 40))
    assert {answer["holds"] for answer in answers[:-1]} == {True, False}
    assert sum("doubted" in answer for answer in answers) <= 3


def test_limits_on_a_list_of_dates_are_refused(bench):
    (check,) = bench.bind(
        schema("line", "t", list_of(restricted("date", minInclusive="2024-01-01")))
    )
    with pytest.raises(Unsupported, match="items of a list"):
        holds(check, Query("r", text_function="f"))
