"""Foreign key columns, `//table` and trees: SQL, the evaluator and a hand-written query agree."""

import random

import pytest
from agreement import Bench
from random_rules import short_rule

from srml_pg.errors import RuleSetError
from tests.conftest import fresh_database

SCHEMA = """
CREATE TABLE rate (id int PRIMARY KEY, code varchar(3), year int, factor int);
CREATE TABLE folder (
    id int PRIMARY KEY, up_id int8 REFERENCES folder DEFERRABLE, code text, year int2, n int);
CREATE TABLE file (id int PRIMARY KEY, folder_id int REFERENCES folder, code text, n int);
CREATE TABLE copy (
    id int PRIMARY KEY, from_id int REFERENCES file, to_id int REFERENCES file, n int);
CREATE FUNCTION above(int) RETURNS TABLE (id int, distance int) LANGUAGE sql AS $$
    WITH RECURSIVE up(id, distance) AS (
        SELECT up_id::int, 1 FROM public.folder WHERE id = $1
        UNION ALL SELECT up_id::int, distance + 1 FROM up JOIN public.folder USING (id)
        WHERE distance < 20)
    SELECT id, min(distance) FROM up WHERE id IS NOT NULL GROUP BY id $$;
"""

BELOW = "FROM folder f WHERE r.id IN (SELECT id FROM above(f.id))"
CASES = [
    ("copy", "from_id/n - to_id/n", "a.n - b.n FROM file a, file b"
     " WHERE (a.id, b.id) = (r.from_id, r.to_id)"),
    ("copy", "from_id/folder_id/up_id/n", "u.n FROM file a JOIN folder f ON f.id = a.folder_id"
     " JOIN folder u ON u.id = f.up_id WHERE a.id = r.from_id"),
    ("copy", "count(from_id[code = 'a'])",
     "count(*) FROM file WHERE id = r.from_id AND code = 'a'"),
    ("file", "count(folder_id/file)", "count(*) FROM file WHERE folder_id = r.folder_id"),
    ("file", "count(//copy[to_id = current()/id])", "count(*) FROM copy WHERE to_id = r.id"),
    ("file", "count(//copy[current()/id = to_id and n])",
     "count(n) FROM copy WHERE to_id = r.id"),
    ("file", "count(//file[code = current()/code][id != current()/id])",
     "count(*) FROM file WHERE code = r.code AND id <> r.id"),
    ("file", "max(//rate[year = current()/folder_id/year and code = current()/code]/factor)",
     "max(factor) FROM rate t JOIN folder f USING (year)"
     " WHERE f.id = r.folder_id AND t.code = r.code"),
    ("folder", "max(//rate[year = current()/year][code = current()/code]/factor)",
     "max(factor) FROM rate WHERE (year, code) = (r.year, r.code)"),
    ("folder", "//rate[code = current()/code][1]/id", "min(id) FROM rate WHERE code = r.code"),
    ("folder", "//rate[2][code = current()/code]/id",
     "id FROM rate WHERE id = 2 AND code = r.code"),
    ("folder", "count(//rate[factor > current()/n])", "count(*) FROM rate WHERE factor > r.n"),
    ("folder", "count(file/(//rate))",
     "count(*) FROM rate WHERE EXISTS (SELECT FROM file WHERE folder_id = r.id)"),
    ("folder", "count(file[some $f in . satisfies //rate[code = $f/code]])",
     "count(*) FROM file WHERE folder_id = r.id AND code IN (SELECT code FROM rate)"),
    ("folder", "count(ancestor::folder)", "count(*) FROM above(r.id)"),
    ("folder", "count(ancestor::folder[id = current()/id])",
     "count(*) FROM above(r.id) WHERE id = r.id"),
    ("folder", "ancestor::folder[2]/id", "id FROM above(r.id) WHERE distance = 2"),
    ("folder", "(ancestor::folder)[1]/id", "id FROM above(r.id) ORDER BY distance DESC LIMIT 1"),
    ("folder", "ancestor-or-self::folder[n][1]/n", "coalesce(r.n, (SELECT n FROM above(r.id)"
     " JOIN folder USING (id) WHERE n IS NOT NULL ORDER BY distance LIMIT 1))"),
    ("folder", "max(descendant::folder/n)", f"max(n) {BELOW}"),
    ("folder", "descendant::folder[1]/id", f"min(id) {BELOW}"),
    ("folder", "count(descendant-or-self::folder)", f"count(*) {BELOW} OR f.id = r.id"),
    ("folder", "count(.//file)",
     f"count(*) FROM file WHERE folder_id IN (SELECT id {BELOW} OR f.id = r.id)"),
    ("folder", "count(descendant::folder/ancestor::folder)",
     f"count(DISTINCT a.id) FROM (SELECT id {BELOW}) d, above(d.id) a"),
    ("file", "count(ancestor::folder)", "count(*) FROM folder"
     " WHERE id = r.folder_id OR id IN (SELECT id FROM above(r.folder_id))"),
]  # fmt: skip


@pytest.fixture(scope="module")
def folders(pg_server):
    with fresh_database(pg_server) as conn:
        conn.execute(SCHEMA)
        rng = random.Random(3)

        def some(*values):
            return rng.choice([None, *values])

        with conn.transaction():
            conn.execute("SET CONSTRAINTS ALL DEFERRED")
            for id in range(1, 17):
                # Folders 13 to 15 are a cycle, and 16 is its own parent.
                up = {13: 15, 14: 13, 15: 14, 16: 16}.get(id) or some(*range(1, id)[-3:], 14)
                row = (id, up, some("a", "b"), some(1, 2), some(0, 5, 7))
                conn.execute("INSERT INTO folder VALUES (%s, %s, %s, %s, %s)", row)
        for id in range(1, 31):
            row = (id, some("a", "b"), some(1, 2), some(*range(9)))
            conn.execute("INSERT INTO rate VALUES (%s, %s, %s, %s)", row)
            row = (id, some(*range(1, 17)), some("a", "b", "c"), some(1, 2, 3))
            conn.execute("INSERT INTO file VALUES (%s, %s, %s, %s)", row)
            row = (id, some(*range(1, id)), some(*range(1, id)), some(0, 1))
            conn.execute("INSERT INTO copy VALUES (%s, %s, %s, %s)", row)
        yield Bench(conn)


def bound(folders, table, value):
    return folders.rule(table, short_rule("r", target="n", value=value))


@pytest.mark.parametrize(("table", "value", "query"), CASES, ids=[case[1] for case in CASES])
def test_a_path_reads_what_a_query_does(folders, table, value, query):
    answers = folders.compare(bound(folders, table, value))
    wanted = folders.conn.execute(f"SELECT n, (SELECT {query}) FROM {table} r ORDER BY r.id")
    for answer, (stored, expected) in zip(answers, wanted, strict=True):
        computed = answer["value"] and int(answer["value"]) if answer["needed"] else stored
        assert computed == expected


def links(check):
    return [
        ([c.name for c in hop.near], [c.name for c in hop.far], hop.link.by_value)
        for *_, hop in filter(None, check.reads)
    ]


@pytest.mark.parametrize(
    ("table", "path", "expected"),
    [
        ("file", "//copy[to_id = current()/id]", (["id"], ["to_id"], False)),
        ("copy", "//file[id = current()/to_id]", (["to_id"], ["id"], False)),
        ("copy", "//copy[to_id = current()/from_id]", (["from_id"], ["to_id"], True)),
        (
            "folder",
            "//rate[year = current()/n and factor > 0][current()/code = code]",
            (["code", "n"], ["code", "year"], True),
        ),
        ("folder", "//rate[code = 'a']", ([], [], True)),
        ("folder", "//rate[code = current()/n]", ([], [], True)),
        ("folder", "//rate[year = current()/n or factor = 1]", ([], [], True)),
    ],
)
def test_equalities_are_the_link(folders, table, path, expected):
    assert links(bound(folders, table, f"count({path})")) == [expected]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ("code/n", "nothing below"),
        ("folder_id/nn", 'public.folder has no column or child table "nn"'),
        ("count(//rates)", 'did you mean "rate"'),
        ("count(//*)", "no root"),
        ("count(descendant::copy)", "several ways"),
    ],
)
def test_a_path_that_leads_nowhere_is_refused(folders, value, cause):
    with pytest.raises(RuleSetError, match=cause):
        bound(folders, "file", value)
