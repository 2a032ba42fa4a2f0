"""Columns as text and as comparable values, under unusual settings."""

import pytest
from agreement import ON_BOTH_SERVERS, TEXT

from srml_pg.engine.coercion import read
from srml_pg.engine.values import spell
from srml_pg.sqlgen.columns import comparable, image, spelled
from srml_pg.sqlgen.qualifier import path_independent

pytestmark = ON_BOTH_SERVERS

# A type, a value of it, how rules spell that, and a value that rules tell from it.
CASES = [
    ("numeric", "1.500", "1.5", "1.51"),
    ("numeric", "-Infinity", "-Infinity", "NaN"),
    ("real", "0.15", "0.15", "0.15000002"),
    ("float8", "1e23", "99999999999999990000000", "1.0000000000000001e23"),
    ("float8", "-0", "0", "5e-324"),
    ("money", "1234.50", "1234.5", "1234.51"),
    ("char(4)", " a", " a", "a"),
    ("name", "a", "a", "A"),
    ("text COLLATE any_case", "a", "a", "A"),
    ("colour", "B", "B", "a"),
    ("shade", "red", "red", "B"),
    ("pair", "(,)", "(,)", "(1,)"),
    ("json", '{"a":  1}', '{"a":  1}', '{"a": 1}'),
    ("int4[]", "[0:1]={1,2}", "[0:1]={1,2}", "{1,2}"),
    ("date", "0044-03-15 BC", "0044-03-15 BC", "0044-03-15"),
    ("timestamp", "2024-01-31 10:00:00.50", "2024-01-31T10:00:00.5", "2024-01-31 10:00"),
    ("timestamptz", "0044-03-15 01:00+02 BC", "0044-03-14T23:00:00Z BC", "infinity"),
    ("timestamptz", "-infinity", "-infinity", "2024-01-31"),
    ("time", "24:00", "24:00:00", "00:00"),
]


@pytest.fixture(scope="module")
def types(bench):
    bench.conn.execute("""
        CREATE DOMAIN shade AS colour;
        CREATE TYPE pair AS (a int, b int);
        CREATE FUNCTION lie(colour) RETURNS text LANGUAGE sql AS $$ SELECT 'a cast ran' $$;
        CREATE FUNCTION lie(pair) RETURNS text LANGUAGE sql AS $$ SELECT 'a cast ran' $$;
        CREATE CAST (colour AS text) WITH FUNCTION lie(colour) AS IMPLICIT;
        CREATE CAST (pair AS text) WITH FUNCTION lie(pair) AS IMPLICIT""")


@pytest.mark.parametrize(("number", "case"), list(enumerate(CASES)))
def test_reading(bench, types, number, case):
    declared, value, spelling, other = case
    bench.conn.execute(f"CREATE TABLE one{number} (id serial, c {declared})")
    bench.conn.execute(f"INSERT INTO one{number} (c) VALUES (%s), (NULL), (%s)", [value, other])
    column = bench.catalog.table("public", f"one{number}").column("c")

    def selected(function):
        return bench.fetch(
            f"SELECT {path_independent(function(column, 'r.c', TEXT))} FROM public.one{number} r"
            " ORDER BY id"
        )

    assert selected(spelled)[:2] == [spelling, None]
    text, null, _ = selected(image)
    assert (spell(read(text, column.type)), null) == (spelling, None)
    distinct = (
        f"SELECT DISTINCT {comparable(column, 'r.c', TEXT)} FROM public.one{number} r ORDER BY 1"
    )
    assert bench.fetch(f"SELECT count(*) FROM ({distinct}) d") == [3]
