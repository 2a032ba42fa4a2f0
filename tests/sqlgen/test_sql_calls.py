"""SQL's spellings and PostgreSQL's functions: SQL, the evaluator and PostgreSQL itself agree."""

import random
from pathlib import Path

import psycopg
import pytest
from agreement import ON_BOTH_SERVERS, TEXT, Bench
from random_rules import short_rule

from srml_pg.plan import overloads
from srml_pg.plan.pg_types import Types
from tests.conftest import fresh_database

SCHEMA = """
CREATE EXTENSION citext;
CREATE TYPE stage AS ENUM ('new', 'paid', 'done');
CREATE DOMAIN short AS varchar(5);
CREATE COLLATION turkish {turkish};
CREATE COLLATION any_case {any_case};
CREATE TABLE job (id int PRIMARY KEY, {columns}, answer text);
CREATE TABLE task (id int PRIMARY KEY, job_id int REFERENCES job, {columns});
CREATE FUNCTION twice(n int8, plus int DEFAULT 0) RETURNS int8 IMMUTABLE RETURN 2 * n + plus;
CREATE FUNCTION twice(t text) RETURNS text IMMUTABLE RETURN t || t;
CREATE FUNCTION given(VARIADIC int[]) RETURNS int IMMUTABLE
RETURN cardinality(array_remove($1, NULL));
"""
COLUMNS = {
    "a int": ["0", "1", "2", "7", "-3"],
    "b int2": ["0", "1", "2"],
    "n numeric(6, 2)": ["1.50", "0", "-2.25"],
    "x float8": ["0.1", "4", "1e10"],
    "s text": ["", "Ab", "a%b", " I x ", "12", "É"],
    "d short": ["ab", "7"],
    "tr text COLLATE turkish": ["I", "i"],
    "up bool": ["true", "false"],
    "em citext": ["Admin", "admin", "b"],
    "st stage": ["new", "paid", "done"],
    "day date": ["2024-02-29", "2023-12-31"],
    "t0 timestamptz": ["2024-03-10 01:30+00", "2024-03-09 23:00:00.5+00"],
    "t1 timestamptz": ["2024-03-10 03:00+00", "2024-03-12 00:00+00"],
    "dur interval": ["1 day", "24 hours", "-90 minutes", "1 month"],
    "tags text[]": ["{}", "{x}", '{y,"a b",NULL,x}'],
    "nums int[]": ["{1,2}", "{7}"],
    "doc jsonb": ['{"a": 1}', '{"a": 1.0, "k": {"to": "x\\"y"}}', "[1, 2]", "null"],
    "weeks int4range": ["[1,5)", "[4,)", "empty"],
    "net inet": ["10.0.0.9", "10.0.0.10", "::1"],
    "nick varchar(9) COLLATE any_case": ["Admin", "admin", "b"],
}
LINES = Path(__file__).with_name("calls.txt").read_text(encoding="utf-8").splitlines()


@pytest.fixture(scope="module")
def bench(request):
    with fresh_database(request.getfixturevalue(getattr(request, "param", "pg_server"))) as conn:
        has_icu = conn.execute("SELECT FROM pg_collation WHERE collprovider = 'i'").rowcount > 1
        turkish = "(provider = icu, locale = 'tr')" if has_icu else 'FROM "C"'
        any_case = "(provider = icu, locale = 'und-u-ks-level2', deterministic = false)"
        any_case = any_case if has_icu else turkish
        conn.execute(SCHEMA.format(columns=", ".join(COLUMNS), turkish=turkish, any_case=any_case))
        rng, marks = random.Random(5), ", ".join(["%s"] * len(COLUMNS))
        for id in range(1, 41):
            job, task = ([rng.choice([None, *v]) for v in COLUMNS.values()] for _ in range(2))
            conn.execute(f"INSERT INTO job VALUES ({id}, {marks})", job)
            conn.execute(f"INSERT INTO task VALUES ({id}, {1 + id // 4}, {marks})", task)
        yield Bench(conn)


@pytest.mark.parametrize("line", [line for line in LINES if line and not line.startswith("#")])
def test_a_rule_computes_what_postgresql_does(bench, line):
    kind, _, rest = line.partition(" ")
    expr, _, sql = rest.partition(" ==> ")
    written = {"test": expr} if kind == "?" else {"target": "answer", "value": expr}
    answers = bench.compare(bench.rule("job", short_rule("r", **written)), constant_rows=(0, 1, 2))
    value = f"({sql or expr}) IS TRUE" if kind == "?" else f"{TEXT}(({sql or expr})::text)"
    with bench.conn.transaction():
        bench.conn.execute("SET LOCAL IntervalStyle = iso_8601; SET LOCAL extra_float_digits = 1")
        expected = [v for (v,) in bench.conn.execute(f"SELECT {value} FROM job ORDER BY job.id")]
    assert [answer["holds" if kind == "?" else "value"] for answer in answers] == expected
    assert len(set(expected)) > 1


SAMPLES = [
    *("int2", "int4", "int8", "numeric", "float8", "text", "varchar", "bool", "date", "timestamp"),
    *("interval", "jsonb", "_text", "_int4", "int4range", "int4multirange", "inet", None),
]
NAMES = {
    "operator": ["=", "<", "||", "-", "*", "^", "@>", "<@", "&&", "->", "~", "#"],
    "call": [
        *("lower", "length", "mod", "power", "trunc", "date_trunc", "array_append", "unnest"),
        *("array_position", "range_merge", "generate_series", "to_char", "format", "age"),
    ],
}


@ON_BOTH_SERVERS
def test_overloads_are_chosen_as_postgresql_chooses(bench):
    types, rng, resolved = Types(bench.catalog), random.Random(1), 0
    for _ in range(1500):
        form = rng.choice(list(NAMES))
        name, count = rng.choice(NAMES[form]), 2 if form == "operator" else rng.randint(1, 2)
        pool = [*rng.sample(SAMPLES, 2), None]
        given = [each and types.built_in(each) for each in rng.choices(pool, [3, 3, 2], k=count)]
        args = [f"NULL::{each.sql}" if each else "NULL" for each in given]
        sql = f"{name}({', '.join(args)})" if form == "call" else f" {name} ".join(args)
        routines = bench.catalog.described("routines.sql", form, name, "postgres")
        routines = [found for found in routines if found["schema"] == "pg_catalog"]
        chosen = overloads.best(types, routines, given, [None] * count)
        try:
            (wanted,) = bench.fetch(f"SELECT pg_typeof((SELECT {sql} LIMIT 0))::oid")
        except psycopg.ProgrammingError:
            wanted = None
        assert (chosen[0].result.oid if len(chosen) == 1 else None) == wanted, sql
        resolved += bool(wanted)
    assert resolved > 200
