"""One statement writes two rows on a rule's way, and their triggers fire one after the other."""

import itertools
from contextlib import suppress

import psycopg
import pytest

from tests.forms import rule
from tests.triggers.interleaving import Writer
from tests.triggers.pauses import impatient_connection

TABLES = """
CREATE TABLE region (id int PRIMARY KEY, up int REFERENCES region, rate int DEFAULT 1);
CREATE TABLE shop (id int PRIMARY KEY, region_id int REFERENCES region, code int DEFAULT 1);
CREATE TABLE sale (id int PRIMARY KEY, shop_id int REFERENCES shop, copy int);
CREATE TABLE levy (code int, rate int DEFAULT 1);
CREATE FUNCTION run(sql text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE sql; END'"""
START = """DELETE FROM sale; DELETE FROM shop; DELETE FROM region; DELETE FROM levy;
INSERT INTO region VALUES (1, NULL), (2, 1); INSERT INTO shop VALUES (1, NULL, 0);
INSERT INTO levy VALUES (1)"""

# The value, and another writer's change to the far end of its way.
READS = {
    "a grandparent": ("../../rate", "UPDATE region SET rate = 5"),
    "ancestors": ("sum(ancestor::region/rate)", "UPDATE region SET rate = 5 WHERE id = 1"),
    "a parent's value": ("sum(//levy[code = current()/../code]/rate)", "UPDATE levy SET rate = 5"),
}
PAIRS = [
    ("INSERT INTO shop VALUES (2, 2)", "INSERT INTO sale VALUES (1, 2)"),
    ("UPDATE shop SET region_id = 2, code = 1", "INSERT INTO sale VALUES (1, 1)"),
]
SHAPES = [
    "WITH w AS ({0}) {1}",
    "WITH w AS ({1}) {0}",
    "WITH w AS ({0} RETURNING 1) SELECT run('{1}') FROM w",
]


def copied(value):
    return rule("sale", "copy", target="copy", value=value, mode="correct")


@pytest.mark.parametrize("read", READS)
def test_another_writer_changes_what_lies_beyond_them(site, read):
    value, change = READS[read]
    site.run(TABLES)
    site.load(copied(value))
    conns = [impatient_connection(site) for _ in range(2)]
    for pair, shape in itertools.product(PAIRS, SHAPES):
        site.run(START)
        one, other = (Writer(site, "RC", conn) for conn in conns)
        one.run(change)
        other.run(shape.format(*pair))
        assert (one.commit(), other.commit()) == (None, None)
        assert site.violations() == [], shape.format(*pair)


def race(site, change, outer, inner):
    one, other = Writer(site, "RC").run(change), Writer(site, "RC")
    other.run(SHAPES[2].format(outer, inner))
    return one.commit(), other.commit()


def test_a_new_row_comes_to_pass_a_filter(site):
    site.run(f"{TABLES}; {START}; ALTER TABLE levy ADD PRIMARY KEY (code), ADD other int DEFAULT 1")
    site.run("ALTER TABLE shop ADD open bool DEFAULT false")
    shops = "//shop[code = current()/other][open][parent::region/rate > 1]"
    site.load(rule("levy", "low", check=f"empty({shops})"))
    writes = "INSERT INTO shop VALUES (2, 2)", "UPDATE shop SET open = true WHERE id = 2"
    assert race(site, "UPDATE region SET rate = 5", *writes) == (None, "23514")


@pytest.mark.parametrize("under", [2, 1], ids=["with a child", "childless"])
def test_a_row_that_closes_a_cycle_takes_another_primary_key(site, under):
    site.run(f"""{TABLES}; CREATE TABLE node (id int PRIMARY KEY, code int NOT NULL UNIQUE, up int);
        INSERT INTO node VALUES (1, 1, NULL), (2, 2, 1), (3, 3, NULL), (4, 4, 3);
        DELETE FROM node WHERE code = 2 AND {under} = 1""")
    link = '<reference root="node" child="node" root_key="code" child_key="up"/>'
    acyclic = rule("node", "acyclic", check="not(code = ancestor::node/code)")
    site.load(f"<database><references>{link}</references></database>", acyclic)
    writes = "UPDATE node SET up = 4 WHERE code = 1", "UPDATE node SET id = 11 WHERE code = 1"
    assert race(site, f"UPDATE node SET up = {under} WHERE code = 3", *writes) == (None, "23514")


def test_what_lies_beyond_them_comes_last(site):
    site.run(f"{TABLES}; {START}")
    site.load(copied("../../rate"))
    site.run("""WITH r AS (INSERT INTO region VALUES (3, NULL, 7)),
        s AS (INSERT INTO shop VALUES (2, 3) RETURNING id)
        SELECT run('INSERT INTO sale VALUES (1, 2)') FROM s""")
    assert site.value("SELECT copy FROM sale") == 7


def test_a_cycle_is_closed_through_a_row_that_comes_later(site):
    site.run(f"{TABLES}; {START}")
    site.load(rule("region", "acyclic", check="not(id = ancestor::region/id)"))
    for sql in (
        "INSERT INTO region VALUES (3, 4), (4, 3)",
        "WITH w AS (INSERT INTO region VALUES (3, 2)) UPDATE region SET up = 3 WHERE id = 1",
        """WITH a AS (INSERT INTO region VALUES (4, 2)),
           b AS (INSERT INTO region VALUES (3, 4) RETURNING id)
           SELECT run('UPDATE region SET up = 3 WHERE id = 1') FROM b""",
    ):
        assert {found["rule"] for found in site.refused(sql)} == {"acyclic"}


@pytest.mark.parametrize(
    ("parent", "child", "key", "near"),
    [
        ("date", "timestamp", "2024-01-01", "2024-01-01 10:00"),
        ("cidr", "inet", "10.0.0.0/8", "10.0.0.1/8"),
        ("name", "text", "a" * 63, "a" * 64),
    ],
    ids=["date", "cidr", "name"],
)
def test_an_orphan_whose_key_would_be_cast_to_a_parents(site, parent, child, key, near):
    site.run(f"""CREATE TABLE day (k {parent} PRIMARY KEY); INSERT INTO day VALUES ('{key}');
        CREATE TABLE entry (id int PRIMARY KEY, amount int,
                            k {child} REFERENCES day DEFERRABLE INITIALLY DEFERRED)""")
    site.load(rule("day", "cap", check="sum(entry/amount) <= 100"))
    site.run(f"INSERT INTO entry SELECT n, 1, '{key}' FROM generate_series(1, 9) n")
    for then in (
        f"UPDATE entry SET k = '{key}' WHERE id = 99",
        f"DELETE FROM entry WHERE id = 99; INSERT INTO entry VALUES (98, 500, '{key}')",
    ):
        with suppress(psycopg.errors.CheckViolation):
            site.run(f"INSERT INTO entry VALUES (99, 500, '{near}'); {then}")
        assert site.value("SELECT sum(amount) FROM entry") == 9
