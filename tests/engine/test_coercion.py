"""Reading, spelling and storing values, with PostgreSQL as the reference where it has a say."""

import random
import struct
from decimal import Decimal

import psycopg
import pytest

from srml_pg.engine.coercion import read, same, store
from srml_pg.engine.kinds import DOES_NOT_FIT, CannotCompute, Kind, ValueType
from srml_pg.engine.values import Untyped, normalize_space, parse, spell


@pytest.mark.parametrize(
    ("kind", "text", "spelled"),
    [
        ("number", " +001.500\n", "1.5"),
        ("number", "-0.0", "0"),
        ("number", "5.", "5"),
        ("number", "1E-3", "0.001"),
        ("number", "12e2", "1200"),
        ("number", "INF", None),
        ("number", "\u00a01", None),
        ("number", "", None),
        ("boolean", " 1 ", "true"),
        ("boolean", "TRUE", None),
        ("text", " a ", " a "),
        ("uuid", "0" * 32, None),
        ("date", "2024-01-31+14:00", "2024-01-31"),
        ("date", "-0001-02-29", "0001-02-29 BC"),
        ("date", "0000-01-01", None),
        ("date", "1900-02-29", None),
        ("date", "2024-13-01", None),
        ("date", "2024-01-31T00:00:00", None),
        ("date", "-infinity", "-infinity"),
        ("timestamp", "2024-01-31 24:00:00", "2024-02-01T00:00:00"),
        ("timestamp", "2024-01-31T10:00:00.1234565", "2024-01-31T10:00:00.123457"),
        ("timestamp", "2024-01-31T10:00:60", None),
        ("timestamptz", "2024-01-31T00:30:00+01:00", "2024-01-30T23:30:00Z"),
        ("timestamptz", "2024-01-31", "2024-01-31T00:00:00Z"),
        ("timestamptz", "2024-01-31T00:00:00+16:00", None),
        ("time", "24:00:00", "24:00:00"),
        ("time", "24:00:01", None),
        ("time", "00:30:00+01:00", "23:30:00"),
    ],
)
def test_parse_and_spell(kind, text, spelled):
    if spelled is None:
        with pytest.raises(CannotCompute, match=f"text cannot be read as a {kind}"):
            parse(text, Kind(kind))
    else:
        assert spell(parse(text, Kind(kind))) == spelled


def test_a_date_time_of_a_document_keeps_or_lacks_its_zone():
    type = ValueType(Kind.TIMESTAMP, any_zone=True)
    naive, zoned = read("2024-01-31T10:00:00", type), read("2024-01-31T11:00:00+01:00", type)
    assert [spell(store(value, type)) for value in (naive, zoned)] == [
        "2024-01-31T10:00:00",
        "2024-01-31T10:00:00Z",
    ]
    assert same(naive, zoned, type)


def test_white_space_collapses_across_a_long_text():
    text = f" a{' ' * 3_000_000}b\t\n{'c ' * 600_000}"
    assert normalize_space(text) == " ".join(text.split())


def test_text_types():
    assert store("ab  ", ValueType(Kind.TEXT, length=2, padded=True)) == "ab"
    assert store(" a\tb", ValueType(Kind.TEXT, white_space="replace")) == " a b"
    for type in ValueType(Kind.TEXT, length=2), ValueType(Kind.TEXT, labels=("ab",)):
        with pytest.raises(CannotCompute, match=DOES_NOT_FIT):
            store("abc", type)


def ours(text, type):
    try:
        return spell(store(Untyped(text), type))
    except CannotCompute as error:
        assert str(error) == DOES_NOT_FIT
        return None


def theirs(conn, text, query):
    try:
        return conn.execute(query, [text]).fetchone()[0]
    except (psycopg.errors.NumericValueOutOfRange, psycopg.errors.DatetimeFieldOverflow):
        return None


def numbers(rng):
    yield from ["1e23", "16777217", "16777219", "9007199254740993", "32767.5", "-32768.4", "5e-324"]
    yield from [str(2**128 - 2**103 - n) for n in (0, 1)]
    yield from [f"{5**150 + n}e-150" for n in (0, 1)]
    for power in range(-149, 128, 3):
        yield f"{Decimal(2.0**power):f}"
    for _ in range(150):
        yield f"{rng.randint(-(10**9), 10**9)}e{rng.randint(-12, -3)}"
        yield f"{rng.randint(1, 10 ** rng.randint(1, 25))}e{rng.randint(-60, 30)}"
        yield f"{rng.randint(1, 10**18)}e{rng.randint(-345, 295)}"
        yield f"{struct.unpack('f', struct.pack('I', rng.randrange(0x7F000000)))[0]!r}"


@pytest.mark.parametrize(
    ("name", "type"),
    [
        ("float4", ValueType(Kind.NUMBER, float_bits=32)),
        ("float8", ValueType(Kind.NUMBER, float_bits=64)),
        ("int2", ValueType(Kind.NUMBER, scale=0, bounds=(-32768, 32767))),
        ("numeric(6,2)", ValueType(Kind.NUMBER, scale=2, precision=6)),
        ("numeric(2,-3)", ValueType(Kind.NUMBER, scale=-3, precision=2)),
        ("numeric(2,4)", ValueType(Kind.NUMBER, scale=4, precision=2)),
    ],
)
def test_numbers_are_stored_as_postgresql_stores_them(bare_db, name, type):
    query = f"SELECT trim_scale(%s::numeric::{name}::text::numeric)::text"
    for text in numbers(random.Random(name)):
        assert ours(text, type) == theirs(bare_db, text, query), text


@pytest.mark.parametrize(
    ("name", "type"),
    [
        ("date", ValueType(Kind.DATE)),
        ("timestamp", ValueType(Kind.TIMESTAMP)),
        ("timestamp(2)", ValueType(Kind.TIMESTAMP, scale=2)),
        ("timestamptz(0)", ValueType(Kind.TIMESTAMPTZ, scale=0)),
    ],
)
def test_moments_are_stored_and_spelled_as_postgresql_does(bare_db, name, type):
    rng = random.Random(name)
    bare_db.execute("SET timezone = 'UTC'")
    query = f"SELECT replace(to_jsonb(%s::text::{name}) #>> '{{}}', '+00:00', 'Z')"
    for _ in range(400):
        year = rng.choice(
            [rng.randint(1, 5000), rng.randint(1, 400_000), rng.randint(1, 7_000_000)]
        )
        text = f"{year:04}-{rng.randint(1, 12):02}-{rng.randint(1, 28):02}"
        if name != "date":
            text += f"T{rng.randint(0, 23):02}:59:59.{rng.choice(['5', '995', '000001', '25'])}"
        text += rng.choice(["", " BC"])
        assert ours(text, type) == theirs(bare_db, text, query), text
