"""Keys and tables of unusual shapes."""

import psycopg
import pytest

from srml_pg.errors import RuleSetError
from tests.forms import rule
from tests.triggers.billing import bookkeeping

COUNT = rule("a", "n", target="n", value="count(b)", mode="correct")


@pytest.mark.parametrize(
    ("type", "one", "other"), [("pair", "(1,2)", "(1,)"), ("int[]", "{1}", "{1,2}")]
)
def test_a_key_with_parts_of_its_own(site, type, one, other):
    site.run(f"""CREATE TYPE pair AS (x int, y int);
                 CREATE TABLE a ("#" {type} PRIMARY KEY, n int);
                 CREATE TABLE b (k1 {type} REFERENCES a)""")
    site.load(COUNT)
    site.run(f"INSERT INTO a VALUES ('{one}'), ('{other}')")
    site.run(f"INSERT INTO b VALUES ('{one}'), ('{other}'); INSERT INTO b VALUES ('{other}')")
    site.run("UPDATE a SET n = 9")
    assert site.rows("SELECT n FROM a ORDER BY n") == [(1,), (2,)]


def test_a_deferrable_key_does_not_identify_a_row(site):
    site.run("""CREATE TABLE a (id int PRIMARY KEY, n int);
                CREATE TABLE b (id int PRIMARY KEY DEFERRABLE, a_id int REFERENCES a, n int)""")
    with pytest.raises((psycopg.Error, RuleSetError), match="has no key"):
        site.load(rule("b", "same", check="n = ../n"))


def test_a_key_that_becomes_null_leaves_no_lock_row(site):
    site.run("""CREATE TABLE a (id int PRIMARY KEY, code int UNIQUE, n int);
                CREATE TABLE b (code int REFERENCES a (code)); INSERT INTO a VALUES (1, 1, 0)""")
    site.load(rule("a", "few", check="count(b) < 3"))
    site.run("INSERT INTO b VALUES (1); DELETE FROM b")
    assert bookkeeping(site) == 1
    site.run("UPDATE a SET code = NULL")
    assert bookkeeping(site) == 0


def test_more_corrections_than_a_function_has_arguments(site):
    columns = [f"c{n}" for n in range(52)]
    site.run(f"""CREATE TABLE a (id int PRIMARY KEY, n int); INSERT INTO a VALUES (1, 1);
                 CREATE TABLE b (id int PRIMARY KEY, a_id int REFERENCES a,
                                 {" int, ".join(columns)} int)""")
    site.load(*(rule("b", c, target=c, value="../n", mode="correct") for c in columns))
    site.run("INSERT INTO b VALUES (1, 1); UPDATE a SET n = 2")
    assert site.rows("SELECT c0, c51 FROM b") == [(2, 2)]


def test_a_correction_that_changes_the_link_it_follows(site):
    site.run("""CREATE TABLE part (id int PRIMARY KEY, successor int NOT NULL);
                CREATE TABLE item (id int PRIMARY KEY, part_id int REFERENCES part);
                INSERT INTO part VALUES (1, 1), (2, 3), (3, 4), (4, 4)""")
    site.load(rule("item", "newest", target="part_id", value="../successor", mode="correct"))
    site.run("INSERT INTO item VALUES (1, 1)")
    site.run("UPDATE part SET successor = 2 WHERE id = 1")
    assert (site.value("SELECT part_id FROM item"), site.violations()) == (4, [])
    assert site.value("INSERT INTO item VALUES (2, 1) RETURNING part_id") == 4
