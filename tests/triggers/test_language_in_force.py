"""Links by value, trees and PostgreSQL's functions, enforced on writes in every form."""

import random

import psycopg
import pytest

from srml_pg.client.compiled import drift
from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from tests.forms import rule, rule_file, site_for

TABLES = """
CREATE TABLE rate (id int PRIMARY KEY, code text, year int, n int);
CREATE TABLE node (id int PRIMARY KEY, up_id int REFERENCES node ON DELETE SET NULL, code text,
                   year int8, n int, wait interval, {targets});
"""
BELOW = """(WITH RECURSIVE b AS (SELECT * FROM node WHERE up_id = r.id
            UNION SELECT c.* FROM node c JOIN b ON c.up_id = b.id) SELECT {} FROM b)"""
ABOVE = """(WITH RECURSIVE a AS (SELECT *, 1 AS far FROM node WHERE id = r.up_id
            UNION SELECT p.*, far + 1 FROM node p JOIN a ON a.up_id = p.id) SELECT {} FROM a)"""
KEPT = {
    "sum(//rate[code = NEW.code and year = NEW.year]/n)": (
        "(SELECT coalesce(sum(n), 0) FROM rate WHERE (code, year) = (r.code, r.year))"
    ),
    "count(//node[code = current()/code])": "(SELECT count(*) FROM node WHERE code = r.code)",
    "max(//rate[code = current()/up_id/code]/n)": (
        "(SELECT max(t.n) FROM rate t JOIN node p USING (code) WHERE p.id = r.up_id)"
    ),
    "count(//rate[upper(code) = 'A'])": "(SELECT count(*) FROM rate WHERE code = 'a')",
    "sum(descendant::node/n)": BELOW.format("coalesce(sum(n), 0)"),
    "string_agg(ancestor::node/code, '/')": ABOVE.format("string_agg(code, '/' ORDER BY far DESC)"),
    "extract(epoch from sum(node/wait))::int": (
        "(SELECT coalesce(extract(epoch from sum(wait))::int, 0) FROM node WHERE up_id = r.id)"
    ),
}


@pytest.fixture(params=["extension", "python", "compiled", "compiled18"])
def site(request):
    return site_for(request.param, request)


def random_write(rng):
    def some(*values):
        return rng.choice(["NULL", *map(repr, values), *map(repr, values)])

    table, ids = rng.choice(["rate", "node", "node"]), rng.sample(range(1, 9), 2)
    values = {"code": some("a", "b"), "year": some(1, 2), "n": some(1, 5)}
    if table == "node":
        values |= {"up_id": some(*range(1, 9)), "wait": some("1 hour", "1 day")}
    roll, where = rng.random(), f"WHERE id IN ({ids[0]}, {ids[1]})"
    if roll < 0.4:
        rows = ", ".join(f"({id}, {', '.join(values.values())})" for id in ids)
        return f"INSERT INTO {table} (id, {', '.join(values)}) VALUES {rows} ON CONFLICT DO NOTHING"
    if roll < 0.5:
        return f"DELETE FROM {table} {where}"
    column = rng.choice([*values, *["up_id"] * (table == "node") * 2])
    return f"UPDATE {table} SET {column} = {values[column]} {where}"


def test_corrections_follow_random_writes(site):
    site.run(TABLES.format(targets=", ".join(f"t{n} text" for n in range(len(KEPT)))))
    site.load(
        rule("node", "no_cycle", check="not(id = ancestor::node/id)"),
        *(
            rule("node", f"t{n}", target=f"t{n}", value=value, mode="correct")
            for n, value in enumerate(KEPT)
        ),
    )
    stored = f"SELECT id, {', '.join(f't{n}' for n in range(len(KEPT)))} FROM node ORDER BY 1"
    wanted = f"SELECT id, {', '.join(f'{sql}::text' for sql in KEPT.values())} FROM node r"
    rng, cycles = random.Random(4), 0
    for _ in range(80):
        write = random_write(rng)
        try:
            site.run(write)
        except psycopg.errors.ForeignKeyViolation:
            continue
        except psycopg.errors.CheckViolation as error:
            assert error.diag.constraint_name == "no_cycle", write
            cycles += 1
        assert site.rows(stored) == site.rows(f"{wanted} ORDER BY 1"), write
    assert cycles and site.violations() == []


def test_stamps_read_the_clock_the_writer_settings_and_sequences(site):
    site.admin.execute("CREATE ROLE clerk LOGIN")
    site.run("""
        CREATE SEQUENCE serials; CREATE TABLE note (
            id int PRIMARY KEY, body text, no int, token uuid, at timestamptz, who name,
            tenant int);
        GRANT ALL ON note TO clerk""")
    stamp = {"on": "insert", "mode": "correct"}
    site.load(
        rule("note", "no", target="no", value="nextval('serials')", **stamp),
        rule("note", "token", target="token", value="gen_random_uuid()", **stamp),
        rule("note", "at", target="at", value="now() + interval '1 hour'", **stamp),
        rule("note", "who", target="who", value="current_user", **stamp),
        rule("note", "tenant", target="tenant", value="current_setting('app.t')::int", **stamp),
        rule("note", "own", on="update delete", check="OLD.who = current_user"),
    )
    clerk = site.connect("clerk", options="-c app.t=7")
    rows = clerk.execute(
        "INSERT INTO note (id) VALUES (1), (2), (3)"
        " RETURNING no, at = now() + '1 hour', who, tenant, token"
    ).fetchall()
    assert [row[:4] for row in rows] == [(n, True, "clerk", 7) for n in (1, 2, 3)]
    assert sorted(site.rows("SELECT token FROM note")) == sorted({row[4:] for row in rows})
    assert site.value("SELECT last_value FROM serials") == 3
    assert site.refused("DELETE FROM note WHERE id = 1")[0]["rule"] == "own"
    clerk.execute("DELETE FROM note")


def test_warn_mode_uses_up_no_number(request):
    site = site_for("extension", request)
    site.run("CREATE SEQUENCE serials; CREATE TABLE note (id int PRIMARY KEY)")
    stamp = {"on": "insert", "mode": "correct", "severity": "warning"}
    notices = []
    site.conn.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    site.load(
        rule("note", "no", target="id", value="nextval('serials')", **stamp),
        rule("note", "low", on="insert", check="id < nextval('serials')", severity="warning"),
    )
    assert [each.partition(", which")[0] for each in notices] == [
        f'warn mode will not check the rule "{id}"' for id in ("no", "low")
    ]
    assert site.value("INSERT INTO note VALUES (5) RETURNING id") == 5
    assert not site.value("SELECT is_called FROM serials")


def test_a_column_names_one_of_two_trees(site):
    site.run("""CREATE TABLE staff (id int PRIMARY KEY, boss_id int REFERENCES staff,
                                    buddy_id int REFERENCES staff, team int)""")
    with pytest.raises((psycopg.Error, RuleSetError)) as caught:
        site.load(rule("staff", "r", check="not(id = ancestor::staff/id)"))
    assert "ancestor::b" in (caught.value.hint if site.compiled else caught.value.diag.message_hint)
    site.load(
        rule("staff", "r", check="not(id = ancestor::boss_id/id)"),
        rule("staff", "team", target="team", value="count(descendant::boss_id)", mode="correct"),
    )
    site.run("INSERT INTO staff VALUES (1, NULL, 3), (2, 1, 1), (3, 2, 2)")
    assert site.rows("SELECT team FROM staff ORDER BY id") == [(2,), (1,), (0,)]
    assert site.refused("UPDATE staff SET boss_id = 3 WHERE id = 1")[0]["rule"] == "r"


def test_a_rule_holds_on_to_its_collation(site):
    site.run('CREATE COLLATION bytes FROM "C"; CREATE TABLE word (s text)')
    site.load(rule("word", "r", check="s < 'a' COLLATE bytes"))
    with pytest.raises(psycopg.errors.DependentObjectsStillExist):
        site.run("DROP COLLATION bytes")
    if not site.compiled:
        with pytest.raises(psycopg.errors.DependentObjectsStillExist):
            site.run("ALTER COLLATION bytes RENAME TO octets")
    site.run("INSERT INTO word VALUES ('B')")
    assert site.refused("INSERT INTO word VALUES ('b')")[0]["rule"] == "r"


def test_corrections_into_postgresqls_own_types_settle(site):
    site.run("""CREATE TABLE post (id int PRIMARY KEY, title text, tags text[], doc jsonb,
                                   words tsvector, t0 timestamp, t1 timestamp, took interval,
                                   span tsrange, grace interval DEFAULT '24 hours')""")
    values = {
        "tags": "array_remove(tags, '')",
        "doc": "coalesce(doc - 'secret', '{\"a\":1}')",
        "words": "to_tsvector('simple', title)",
        "took": "t1 - t0",
        "span": "tsrange(t0, t1)",
    }
    site.load(
        *(rule("post", t, target=t, value=value, mode="correct") for t, value in values.items()),
        rule("post", "grace", target="grace", value="'1 day'"),
    )
    site.run("""INSERT INTO post (id, title, tags, t0, t1)
                VALUES (1, 'A b', '{x,""}', '2024-01-01', '2024-01-02 01:00')""")
    assert site.value(f"SELECT concat_ws(' ', {', '.join(values)}) FROM post") == (
        '{x} {"a": 1} \'a\':1 \'b\':2 1 day 01:00:00 ["2024-01-01 00:00:00","2024-01-02 01:00:00")'
    )
    assert site.value("""UPDATE post SET doc = '{"secret": 1}' RETURNING doc""") == {}
    assert site.refused("UPDATE post SET grace = '2 days'")[0]["expected"] == "P1D"


WHO = """
CREATE TABLE item (id int PRIMARY KEY, code text);
INSERT INTO item VALUES (1, 'x');
CREATE FUNCTION who(text) RETURNS text IMMUTABLE LANGUAGE plpgsql
AS 'BEGIN RETURN current_user; END'"""
AS_OWNER = rule("item", "r", target="code", value="who(code)")


def test_a_superuser_lends_a_function_no_rights(site):
    site.run(WHO)
    site.conn = site.admin
    site.load(AS_OWNER)
    site.admin.execute("INSERT INTO item VALUES (2, 'owner')")
    scan = "srml_rules_violations()" if site.compiled else "srml.violations('rules')"
    found = site.admin.execute(f"SELECT key, expected FROM {scan}").fetchall()
    assert found == [({"id": 1}, "owner")]


def test_a_compiled_rule_holds_on_to_its_function(request):
    site = site_for("compiled", request)
    site.run(WHO)
    site.load(AS_OWNER)
    with pytest.raises(psycopg.errors.DependentObjectsStillExist):
        site.run("DROP FUNCTION who")
    definition = read_definition(rule_file(AS_OWNER))
    assert drift(site.conn, "rules", definition) == []
    site.run("CREATE OR REPLACE FUNCTION who(text) RETURNS text IMMUTABLE RETURN 'anyone'")
    assert drift(site.conn, "rules", definition) != []


@pytest.mark.parametrize("form", ["compiled", "compiled18"])
def test_a_compiled_invariant_stops_writes_once_its_function_is_replaced(request, form):
    site = site_for(form, request)
    function = "CREATE OR REPLACE FUNCTION fee(n int) RETURNS int IMMUTABLE RETURN n * {}"
    site.run(f"""{function.format(2)}; CREATE TABLE bill (id int PRIMARY KEY, total int);
                 CREATE TABLE item (bill_id int REFERENCES bill, n int)""")
    total = rule("bill", "total", target="total", value="sum(item/fee(n))", mode="correct")
    site.load(total)
    add = "INSERT INTO item SELECT 1, 1 FROM generate_series(1, 20)"
    site.run(f"SET quote_all_identifiers = on; INSERT INTO bill VALUES (1); {add}; RESET ALL")
    site.connect().execute(function.format(3))
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match=r'"total".*fee'):
        site.run(add)
    site.load(total)
    site.run(add)
    assert site.value("SELECT total FROM bill") == 120


def test_a_link_by_value_asks_for_an_index_on_each_side(request):
    site, notices = site_for("extension", request), []
    site.run(TABLES.format(targets="t int") + "CREATE TABLE bare (n int)")
    site.conn.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    site.load(rule("node", "r", check="count(//rate[code = NEW.code]) <= count(//bare)"))
    assert sorted(each.partition("CREATE INDEX ON ")[2] for each in notices) == [
        "",
        '"public"."node" ("code");',
        '"public"."rate" ("code");',
    ]
    assert any("reads all of public.bare" in each for each in notices)


@pytest.mark.parametrize("axis", ["ancestor", "descendant"])
def test_a_tree_asks_for_an_index_on_its_link(request, axis):
    site, notices = site_for("extension", request), []
    site.run("CREATE TABLE folder (id int PRIMARY KEY, up int REFERENCES folder)")
    site.conn.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    site.load(rule("folder", "r", check=f"count({axis}::folder) < 9"))
    assert [each.partition("CREATE INDEX ON ")[2] for each in notices] == [
        '"public"."folder" ("up");'
    ]
