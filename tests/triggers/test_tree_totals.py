"""A total over `descendant::` equals what the rows add up to, and spares reading them."""

import random
from contextlib import suppress

import psycopg
import pytest

from srml_pg.errors import RuleSetError
from tests.forms import rule
from tests.triggers.pauses import add_pauses, overtakings
from tests.triggers.user_triggers import trigger

TABLE = """
CREATE TABLE part (id int PRIMARY KEY, up int REFERENCES part {key}, mass numeric DEFAULT 1,
    units numeric DEFAULT 1, cap numeric, note text,
    below numeric, whole numeric, n bigint, low numeric, top numeric, heavy bigint);
CREATE INDEX ON part (up); SET jit = off"""

CASCADING = "ON DELETE CASCADE ON UPDATE CASCADE"

# Target: the rule's value, and the same in SQL over the rows `d`, of which `r` may be one.
AGGREGATES = {
    "below": ("sum(descendant::part/mass)", "coalesce(sum(d.mass) FILTER (WHERE is_below), 0)"),
    "whole": ("sum(descendant-or-self::part/mass)", "coalesce(sum(d.mass), 0)"),
    "n": ("count(descendant-or-self::part)", "count(*)"),
    "low": ("min(descendant::part/mass)", "min(d.mass) FILTER (WHERE is_below)"),
    "top": ("max(descendant-or-self::part/mass)", "max(d.mass)"),
    "heavy": (
        "count(descendant::part[mass > 5])",
        "count(*) FILTER (WHERE is_below AND d.mass > 5)",
    ),
}
BELOW = """WITH RECURSIVE w(id) AS (SELECT id FROM part WHERE up = r.id
    UNION SELECT p.id FROM w JOIN part p ON p.up = w.id) SELECT id FROM w"""
RECOUNT = f"""SELECT {", ".join(sql for _, sql in AGGREGATES.values())}
    FROM (SELECT *, id IN ({BELOW}) AS is_below FROM part) d WHERE is_below OR d.id = r.id"""
TARGETS = ", ".join(AGGREGATES)
WRONG = f"""SELECT id FROM part r
    WHERE ({TARGETS}) IS DISTINCT FROM (SELECT ROW(x.*) FROM ({RECOUNT}) x) ORDER BY id"""

# Two roots, 1 and 2. Under 1 are 11 and 12, under 11 is 111, and so on. Each of 11, 12, 21 and 111
# also has twelve leaves, which is enough for its totals to be kept. 112 has the one leaf 1121.
ROWS = """
INSERT INTO part (id, up) VALUES (1, NULL), (2, NULL), (11, 1), (12, 1), (21, 2), (111, 11),
    (112, 11), (1121, 112);
INSERT INTO part (id, up, mass) SELECT 10000 * up + n, up, n
FROM unnest(ARRAY[11, 12, 21, 111]) up, generate_series(1, 12) n"""
EXACT_CAP = f"""UPDATE part r SET cap = (SELECT sum(units) FROM part WHERE id IN ({BELOW}))
    WHERE id = 1"""
WARM = "UPDATE part SET units = units + 1 WHERE id IN (110003, 120003, 210003, 1110003)"


def rules(aggregates=AGGREGATES, **options):
    """The sum of units has no target, so no stored value can show that it has gone wrong."""
    return [
        *(
            rule("part", name, target=name, value=AGGREGATES[name][0], mode="correct", **options)
            for name in aggregates
        ),
        rule("part", "cap", check="not(sum(descendant::part/units) > cap)", **options),
    ]


def fill(site, key=CASCADING, **options):
    site.run(f"{TABLE.format(key=key)}; {ROWS}; UPDATE part r SET ({TARGETS}) = ({RECOUNT})")
    site.load(*rules(**options))
    site.run(WARM)


def is_right(site):
    """Whether all targets are right, and stay so once each kept total has been used again."""
    wrong = []
    for query in ("", "UPDATE part SET mass = mass + 1 WHERE id % 10000 = 7;"):
        site.run(f"{query} SET CONSTRAINTS ALL IMMEDIATE")
        wrong += site.rows(WRONG)
    return wrong == []


def add(id, up, mass=7):
    return f"INSERT INTO part (id, up, mass) VALUES ({id}, {up}, {mass})"


def move(id, up):
    return f"UPDATE part SET up = {up} WHERE id = {id}"


def drop(id):
    return f"DELETE FROM part WHERE id = {id}"


RAISE = "UPDATE part SET mass = mass + 30 WHERE id = 1110005"

WRITES = {
    "a new leaf": add(5, 111),
    "a first child": add(5, 1110005),
    "a new value": RAISE,
    "a value with rows below it": "UPDATE part SET mass = 40 WHERE id = 11",
    "a root's value": "UPDATE part SET mass = 40 WHERE id = 1",
    "a leaf goes": drop(1110005),
    "the greatest goes": f"{RAISE}; {drop(1110005)}",
    "a leaf moves": move(1110005, 21),
    "a branch moves in its tree": move(111, 12),
    "a branch moves to another tree": move(11, 21),
    "a branch moves, with a new value": "UPDATE part SET up = 2, mass = 9 WHERE id = 111",
    "a branch moves while another row changes": """UPDATE part SET mass = mass + 1,
        up = CASE id WHEN 111 THEN 21 ELSE up END WHERE id IN (111, 110004, 210004)""",
    "a branch moves while its own row changes": """UPDATE part SET mass = mass + 1,
        up = CASE id WHEN 111 THEN 21 ELSE up END WHERE id IN (111, 1110004)""",
    "a branch as heavy as its top moves": move(112, 21),
    "a branch becomes a tree, and comes back": f"{move(11, 'NULL')}; {RAISE}; {move(11, 2)}",
    "two branches move": "UPDATE part SET up = 21 WHERE id IN (111, 12)",
    "two branches change places": "UPDATE part SET up = 3 - up WHERE id IN (11, 21)",
    "a branch goes": drop(11),
    "a branch comes": "INSERT INTO part (id, up) VALUES (6, 5), (5, 111), (7, 6)",
    "a new key": "UPDATE part SET id = 5 WHERE id = 111",
    "a leaf's new key": "UPDATE part SET id = 5 WHERE id = 1110005",
    "a key is used again": f"{drop(111)}; {add(111, 21)}; {add(5, 111)}",
    "a cycle closes, changes and opens": f"{move(1, 111)}; {RAISE}; {add(5, 11)}; {move(111, 2)}",
    "its own parent": f"{move(111, 111)}; {RAISE}; {move(111, 12)}",
    "an upsert": f"{add(1110005, 12)}, (5, 21, 3) ON CONFLICT (id) DO UPDATE SET up = excluded.up",
    "an upsert that only inserts": f"{add(5, 111)} ON CONFLICT (id) DO UPDATE SET mass = 0",
    "a move beside an insert": f"WITH m AS ({move(111, 21)}) {add(5, 111)}",
    "an insert beside a move": f"WITH i AS ({add(5, 111)}) {move(111, 21)}",
    "a child leaves, and its parent goes": f"WITH m AS ({move(1121, 21)} RETURNING 1)"
    f" {drop(112)} AND EXISTS (SELECT FROM m)",
    "a parent is pruned before its child's trigger": f"{drop(1121)} RETURNING run('{drop(112)}')",
    "and its key is used again": f"{drop(1121)} RETURNING run('{drop(112)}; {add(112, 21)}')",
    "and the writer denies that a statement is under way": f"""{drop(1121)} RETURNING
        run('SELECT set_config(''srml.under_way'', '''', true); {drop(112)}')""",
    "a nested statement that is rolled back": f"{RAISE} RETURNING try('{drop(12)}; SELECT 1 / 0')",
    "a savepoint": f"SAVEPOINT s; {move(111, 2)}; ROLLBACK TO s; {RAISE}",
    "a wrong total": "UPDATE part SET below = -1, n = -1 WHERE id = 11",
    "every row": "UPDATE part SET mass = 13 - mass",
    "TRUNCATE": f"TRUNCATE part; {add(1, 'NULL')}; {add(11, 1)}; {add(7, 11)}",
}

FUNCTIONS = """
CREATE FUNCTION run(sql text) RETURNS bool LANGUAGE plpgsql AS $$
BEGIN EXECUTE sql; RETURN true; END$$;
CREATE FUNCTION try(sql text) RETURNS bool LANGUAGE plpgsql AS $$
BEGIN RETURN run(sql); EXCEPTION WHEN division_by_zero THEN RETURN false; END$$"""


@pytest.mark.parametrize("options", [{}, {"deferred": "true"}], ids=["immediate", "deferred"])
def test_each_kind_of_write(site, options):
    site.run(FUNCTIONS)
    fill(site, **options)
    wrong = []
    for name, queries in WRITES.items():
        with site.conn.transaction(force_rollback=True):
            site.run(queries)
            wrong += [name] * (not is_right(site))
    assert wrong == []


def test_rows_may_come_before_their_parent_and_outlive_it(site):
    fill(site, "DEFERRABLE INITIALLY DEFERRED")
    for queries in (
        [add(6, 5), add(7, 6), add(5, 111)],
        [drop(111), RAISE, add(111, 21)],
        [drop(112), drop(1121)],
    ):
        site.run(f"BEGIN; {'; '.join(queries)}; COMMIT")
        assert is_right(site), queries


def test_a_trigger_that_prunes_empty_branches(site):
    fill(site)
    prune = "DELETE FROM part p WHERE id = OLD.up AND NOT EXISTS (SELECT FROM part WHERE up = p.id)"
    trigger(site, "prune", "AFTER DELETE", "part", f"{prune}; RETURN NULL")
    site.run(drop(1121))
    assert site.value("SELECT count(*) FROM part WHERE id = 112") == 0
    assert is_right(site)


def test_a_limit_is_exact(site):
    fill(site)
    site.run(EXACT_CAP)
    for query in (add(5, 1121), move(21, 12), "UPDATE part SET units = 1.5 WHERE id = 1110001"):
        assert site.refused(query)[0]["rule"] == "cap"
    site.run(f"{move(111, 12)}; {drop(1121)}; {add(5, 111)}")
    assert site.refused(add(6, 5))[0]["rule"] == "cap"


def bypass(site, sql):
    site.admin.execute(f"BEGIN; SET LOCAL session_replication_role = replica; {sql}; COMMIT")


def test_a_stored_target_shows_that_triggers_were_bypassed(site):
    fill(site)
    bypass(site, f"{drop(120005)}; UPDATE part r SET ({TARGETS}) = ({RECOUNT})")
    site.run(add(5, 12))
    assert is_right(site)


def test_a_refusal_rests_on_the_rows(site):
    fill(site)
    site.run(EXACT_CAP)
    bypass(site, "UPDATE part SET units = 0 WHERE id = 120005")
    site.run(add(5, 12))
    assert site.refused(add(6, 12))[0]["rule"] == "cap"


def test_random_statements(site):
    site.run(FUNCTIONS)
    fill(site)
    chance, ids = random.Random(7), [1, 2, 5, 6, 7, 11, 12, 21, 111, 112, 1121, 110001, 1110012]

    def statement(nested):
        id, other = chance.choice(ids), chance.choice(ids)
        sql = chance.choice(
            [add(id, other, chance.randint(1, 20)), move(id, other), move(id, other)] * 2
            + [f"UPDATE part SET mass = mass + 3 WHERE id IN ({id}, {other})", move(id, "NULL")]
            + [drop(chance.choice([5, 6, 7, 112, 1121]))]
        )
        return f"{sql} RETURNING run('{statement(False)}')" if nested else sql

    for _ in range(120):
        sql = statement(nested=chance.random() < 0.4)
        with suppress(psycopg.errors.UniqueViolation, psycopg.errors.ForeignKeyViolation):
            site.run(sql)
            assert site.rows(WRONG) == [], sql


RACES = {
    "a leaf comes under a branch that moves": (add(5, 111), move(111, 21)),
    "a branch moves from over a new leaf": (move(11, 21), add(5, 111)),
    "a leaf that moves gets a child": (move(1110005, 21), add(5, 1110005)),
    "a leaf goes while the totals are computed anew": (
        drop(1110005),
        f"WITH i AS ({add(5, 12)}) {drop(1121)}",
    ),
}


@pytest.mark.parametrize(
    ("race", "level"), [*((race, "RC") for race in RACES), (next(iter(RACES)), "RR")]
)
def test_races(site, race, level):
    site.run(TABLE.format(key=CASCADING))
    site.load(*rules(["below"]))
    add_pauses(site, "part")
    wrong = f"SELECT id FROM part r WHERE below <> (SELECT x.below FROM ({RECOUNT}) x(below))"
    for place, outcomes in overtakings(site, f"DELETE FROM part; {ROWS}", *RACES[race], level):
        assert set(outcomes) <= {None, "40001", "40P01"} and None in outcomes, place
        assert site.rows(wrong) == [], place


ROWS_READ = """SELECT sum(pg_stat_get_xact_tuples_returned(oid)) FROM pg_class
    WHERE relnamespace = 'public'::regnamespace AND relname ~ '^part'"""


@pytest.mark.parametrize(
    "value",
    ["sum(descendant::part/mass)", "count(descendant-or-self::part)", "mass + sum(part/below)"],
)
def test_a_write_reads_its_own_way_up_and_not_the_tree(site, value):
    site.run(
        f"{TABLE.format(key=CASCADING)}; CREATE INDEX ON part (below); SET enable_seqscan = off"
    )
    site.load(rule("part", "below", target="below", value=value, mode="correct"))
    site.run("""INSERT INTO part (id, up) VALUES (1, NULL), (2, 1), (3, 1), (4, 2);
        INSERT INTO part (id, up) SELECT n, 1 + n % 3 FROM generate_series(10, 900) n;
        ANALYZE part""")
    for sql in (
        add(5, 4),
        "UPDATE part SET mass = 2 WHERE id = 5",
        "UPDATE part SET mass = 2 WHERE id = 2",
        f"{add(6, 2)} ON CONFLICT (id) DO UPDATE SET mass = 0",
        move(4, 3),
        move(5, 2),
        drop(5),
        "INSERT INTO part (id, up) VALUES (7, 2), (8, 3)",
        "DELETE FROM part WHERE id IN (7, 8)",
    ):
        with site.conn.transaction():
            before = site.value(ROWS_READ)
            site.run(sql)
            assert site.value(ROWS_READ) - before < 200, sql
    assert site.violations() == []


def test_a_key_of_two_columns_and_two_trees_in_one_table(site):
    site.run("""CREATE TABLE post (site text, id int, up int, quoted int, n bigint, q bigint,
        PRIMARY KEY (site, id), FOREIGN KEY (site, up) REFERENCES post,
        FOREIGN KEY (site, quoted) REFERENCES post)""")
    site.load(
        rule("post", "n", target="n", value="count(descendant::up)", mode="correct"),
        rule("post", "q", target="q", value="count(descendant::quoted)", mode="correct"),
    )
    site.run("""INSERT INTO post SELECT s, n, nullif(n / 2, 0), nullif(n - 1, 0)
        FROM unnest(ARRAY['a', 'b']) s, generate_series(1, 40) n;
        INSERT INTO post VALUES ('a', 41, 40, 1);
        UPDATE post SET up = 3 WHERE (site, id) = ('a', 4);
        DELETE FROM post WHERE (site, id) = ('b', 40)""")
    assert site.rows("SELECT site, n, q FROM post WHERE id = 1 ORDER BY 1") == [
        ("a", 40, 40),
        ("b", 38, 38),
    ]
    assert site.violations() == []


def test_a_link_column_with_a_collation_of_its_own(site):
    site.run('CREATE TABLE t (id text PRIMARY KEY, up text COLLATE "C" REFERENCES t, n int)')
    site.load(rule("t", "n", target="n", value="count(descendant::t)", mode="correct"))
    site.run("INSERT INTO t VALUES ('a'); INSERT INTO t VALUES ('b', 'a'), ('c', 'a')")
    assert site.value("SELECT n FROM t WHERE id = 'a'") == 2


@pytest.mark.parametrize("type", ["money", "bit(3)"])
def test_a_key_that_no_recursive_query_can_follow(site, type):
    site.run(f"CREATE TABLE t (id {type} PRIMARY KEY, up {type} REFERENCES t)")
    with pytest.raises((RuleSetError, psycopg.Error), match="cannot hash its type"):
        site.load(rule("t", "few", check="count(descendant::t) < 9"))


@pytest.mark.parametrize("site", ["extension", "compiled18"], indirect=True)
def test_a_long_transaction_keeps_one_row_of_its_count(site):
    site.run(FUNCTIONS)
    fill(site)
    counts = site.value(
        "SELECT oid::regclass::text FROM pg_class WHERE relname ~ '_statements' AND relkind = 'r'"
    )
    many = "DO $$BEGIN FOR i IN 1..100 LOOP UPDATE part SET note = i WHERE id = 2; END LOOP; END$$"
    for query in ("a parent is pruned before its child's trigger", "an upsert"):
        with site.conn.transaction():
            site.run(many)
            inserted = site.value(f"SELECT pg_stat_get_xact_tuples_inserted('{counts}'::regclass)")
            site.run(f"{many}; {WRITES[query]}; {add(6, 12)}; {drop(6)}")
            assert (
                site.value(f"SELECT pg_stat_get_xact_tuples_inserted('{counts}'::regclass)")
                == inserted
            )
        assert is_right(site)
    assert site.admin.execute(f"SELECT under_way, reached FROM {counts}").fetchall() == [(0, None)]
