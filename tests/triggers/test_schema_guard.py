"""A schema change that a compiled script cannot stop makes the next write fail, or is enforced.

The writer's connection has always written before, so its plans were made for the old schema.
"""

import random

import psycopg
import pytest

from srml_pg.client.compiled import drift
from srml_pg.rules.reader import read_definition
from tests.desk import Desk, raises
from tests.forms import rule, rule_file
from tests.triggers.billing import CAP, TOTAL, add, names, totals

pytestmark = pytest.mark.parametrize("site", ["compiled", "compiled18"], indirect=True)

PARTED = """
CREATE TABLE a (id int PRIMARY KEY, n int);
CREATE TABLE b (a_id int REFERENCES a, k int) PARTITION BY LIST (k);
CREATE TABLE b_1 PARTITION OF b FOR VALUES IN (1);
CREATE TABLE b_more PARTITION OF b FOR VALUES IN (5, 6) PARTITION BY LIST (k);
CREATE TABLE loose (LIKE b);
INSERT INTO a VALUES (1, 0)"""
DECLARED = """<database><references>
<reference root="a" child="b" root_key="id" child_key="a_id"/></references></database>"""
COUNTED = rule("a", "counted", target="n", value="count(b)", mode="correct")


def problems(site, *rules):
    return drift(site.conn, "rules", read_definition(rule_file(*rules)))


def assert_stopped(site, write, rule_id, cause):
    for conn in (site.conn, site.connect()):
        with raises("55000") as caught:
            conn.execute(write)
        assert f'"{rule_id}"' in caught.text and cause in caught.text
        assert "apply a new script" in caught.text


def test_changes_to_plain_tables(billing):
    billing.load(TOTAL, CAP)
    billing.admin.execute(
        "CREATE ROLE heir; GRANT heir TO owner; GRANT ALL ON SCHEMA public TO heir"
    )
    key = "CONSTRAINT line_invoice_id_fkey"
    changes = {
        "ALTER TABLE line DROP amount CASCADE": "column amount",
        "ALTER TABLE line DROP amount CASCADE, ADD amount int NOT NULL DEFAULT 9": "column amount",
        "DROP TABLE line CASCADE": "this name",
        "ALTER TABLE line RENAME TO item": "this name",
        "ALTER TABLE line RENAME amount TO price": "column amount",
        "ALTER TABLE line RENAME amount TO was; ALTER TABLE line ADD amount numeric(10, 2)"
        " NOT NULL DEFAULT 9": "column amount",
        "ALTER TABLE line ALTER amount DROP NOT NULL": "amount NOT NULL",
        f"ALTER TABLE line DROP {key}": "foreign key invoice_id to id",
        f"ALTER TABLE line ALTER {key} DEFERRABLE": "immediate foreign key",
        f"ALTER TABLE line DROP {key}, ADD {key} FOREIGN KEY (invoice_id) REFERENCES invoice"
        " NOT VALID": "valid, immediate",
        "ALTER TABLE invoice DROP CONSTRAINT invoice_pkey CASCADE": "key id",
        "ALTER TABLE line SET UNLOGGED": "persistence p",
        "CREATE TABLE child () INHERITS (line)": "no inheritance",
        "ALTER TABLE line OWNER TO heir": "its owner",
    }
    if "18" in billing.form:
        changes[f"ALTER TABLE line ALTER {key} NOT ENFORCED"] = "foreign key"
    for change, cause in changes.items():
        billing.run("UPDATE invoice SET total = 1")
        with billing.conn.transaction(force_rollback=True):
            billing.run(change)
            with raises("55000") as caught, billing.conn.transaction():
                billing.run("UPDATE invoice SET total = 1")
            assert '"total", "cap"' in caught.text and cause in caught.text, change
            assert problems(billing, TOTAL, CAP), change


def test_a_table_cannot_be_put_under_another_whose_statements_would_pass_it_by(billing):
    billing.load(CAP)
    for change in (
        "CREATE TABLE base (amount numeric(10, 2)); ALTER TABLE line INHERIT base",
        "CREATE TABLE p (LIKE invoice) PARTITION BY LIST (id); ALTER TABLE p ATTACH PARTITION"
        " invoice DEFAULT",
    ):
        with pytest.raises(psycopg.errors.FeatureNotSupported, match="srml_no_parent"):
            billing.run(change)


def test_harmless_changes_stop_nothing(billing):
    billing.load(TOTAL, CAP)
    billing.run(add(1, 5))
    billing.run("""
        ALTER TABLE line ADD uid uuid DEFAULT gen_random_uuid(), DROP note CASCADE;
        ALTER TABLE line DROP CONSTRAINT line_invoice_id_fkey;
        ALTER TABLE line ADD CONSTRAINT other FOREIGN KEY (invoice_id) REFERENCES invoice;
        ALTER TABLE product RENAME TO ware; CLUSTER invoice USING invoice_pkey""")
    billing.run(add(1, 5))
    assert totals(billing) == [10, 0, 0]
    assert problems(billing, TOTAL, CAP) == []


def test_a_change_stops_only_the_tables_that_are_linked_to_it(billing):
    billing.load(TOTAL, rule("product", "priced", check="price > 0"))
    billing.run(add(1, 5))
    billing.connect().execute("ALTER TABLE line RENAME amount TO price")
    assert_stopped(billing, "DELETE FROM line", "total", "column amount")
    assert names(billing.refused("UPDATE product SET price = 0 WHERE id = 1")) == ["priced"]


def test_an_old_snapshot_does_not_leave_an_old_answer_in_the_plan(billing):
    billing.load(CAP)
    writer = billing.connect()
    writer.execute(f"BEGIN ISOLATION LEVEL REPEATABLE READ; {billing.first_query}")
    billing.run("ALTER TABLE line DROP CONSTRAINT line_invoice_id_fkey")
    with pytest.raises(psycopg.errors.SerializationFailure):
        writer.execute(add(1, 5))
    writer.execute("ROLLBACK")
    with raises("55000"):
        writer.execute(add(1, 5))


def test_a_script_that_is_applied_again_conflicts_with_older_snapshots(billing):
    billing.load(CAP)
    writer = billing.connect()
    writer.execute(add(2, 1))
    writer.execute(f"BEGIN ISOLATION LEVEL REPEATABLE READ; {billing.first_query}")
    billing.run(add(1, 600))
    billing.load(CAP)
    with pytest.raises(psycopg.errors.SerializationFailure):
        writer.execute(add(1, 600))


def test_generated_columns(site):
    site.run("""CREATE TABLE t (n int, d date, copy int, g int GENERATED ALWAYS AS (
                    CASE WHEN d > '2020-01-31' THEN n * 2 END) STORED)""")
    copied = rule("t", "copied", target="copy", value="g", mode="correct")
    site.load(copied)
    put = "INSERT INTO t (n, d) VALUES (1, '2024-01-01') RETURNING copy"
    assert site.connect(options="-c DateStyle=German").execute(put).fetchone() == (2,)
    for change in ["DROP EXPRESSION"] + ["SET EXPRESSION AS (n * 3)"] * ("18" in site.form):
        assert site.value(put) == 2
        with site.conn.transaction(force_rollback=True):
            site.run(f"ALTER TABLE t ALTER g {change}")
            assert problems(site, copied)
            with raises("55000") as caught:
                site.run(put)
            assert "column g AS" in caught.text


def test_enum_labels(site):
    site.run("CREATE TYPE state AS ENUM ('open', 'paid'); CREATE TABLE t (s state)")
    site.load(rule("t", "unpaid", check="s != 'paid'"))
    site.run("INSERT INTO t VALUES ('open')")
    site.connect().execute("ALTER TYPE state ADD VALUE 'late'")
    site.run("INSERT INTO t VALUES ('late')")
    site.connect().execute("ALTER TYPE state RENAME VALUE 'paid' TO 'settled'")
    assert_stopped(site, "INSERT INTO t VALUES ('settled')", "unpaid", "'paid' in public.state")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("ALTER TABLE b DETACH PARTITION b_1", "every partition"),
        ("DROP TABLE b_1 CASCADE", "column a_id"),
        ("DROP TABLE b_2", "every partition"),
        (
            "UPDATE loose SET k = 7; ALTER TABLE b ATTACH PARTITION loose DEFAULT",
            "as public.loose did",
        ),
        ("ALTER TABLE b_more ATTACH PARTITION loose DEFAULT", "as public.loose did"),
        ("CREATE UNLOGGED TABLE b_3 PARTITION OF b FOR VALUES IN (3)", "only logged"),
    ],
)
def test_partitions_that_bring_or_take_rows(site, change, cause):
    site.run(f"{PARTED}; INSERT INTO loose VALUES (1, 5)")
    site.load(COUNTED)
    site.run("CREATE TABLE b_2 PARTITION OF b FOR VALUES IN (2)")
    site.run("INSERT INTO b VALUES (1, 1), (1, 2); UPDATE a SET n = 0")
    assert site.connect().execute("UPDATE a SET n = 0 RETURNING n").fetchone() == (2,)
    site.connect().execute(change)
    assert_stopped(site, "UPDATE a SET n = 0", "counted", cause)
    assert problems(site, COUNTED)


LATER = "CREATE TABLE b_2 PARTITION OF b FOR VALUES IN (2)"


@pytest.mark.parametrize("k", [1, 2], ids=["known", "later"])
@pytest.mark.parametrize("restored", [False, True])
def test_a_partition_that_is_detached_and_comes_back(site, k, restored):
    """No rule counts its rows, so writes go on while it is away."""
    capped = rule("b", "capped", check="k <= ../n")
    site.run(f"{PARTED}; UPDATE a SET n = 9; ALTER TABLE b ADD PRIMARY KEY (a_id, k)")
    site.load(capped)
    site.run(f"{LATER}; INSERT INTO b VALUES (1, 1), (1, 2)")
    if restored:  # In another cluster, the function may by chance have the OID that it had.
        site.run("UPDATE srml_rules_partitions SET script = 1 || script, attachment = 2")
        site.connect().execute("UPDATE a SET n = 8")
    site.run(f"ALTER TABLE b DETACH PARTITION b_{k}; DELETE FROM b; UPDATE a SET n = 0")
    site.run(f"ALTER TABLE b ATTACH PARTITION b_{k} FOR VALUES IN ({k})")
    assert_stopped(site, "UPDATE a SET n = 1", "capped", f"attached again, as public.b_{k} was")
    assert problems(site, capped)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("ALTER TABLE b_7 ATTACH PARTITION loose DEFAULT", "as public.loose did"),
        ("ALTER TABLE b_7 DETACH PARTITION b_8", "every partition"),
    ],
)
def test_changes_below_a_later_partition(site, change, cause):
    site.run(f"{PARTED}; INSERT INTO loose VALUES (1, 7)")
    site.load(COUNTED)
    site.run("""CREATE TABLE b_7 PARTITION OF b FOR VALUES IN (7, 8) PARTITION BY LIST (k);
                CREATE TABLE b_8 PARTITION OF b_7 FOR VALUES IN (8)""")
    for _ in range(2):
        site.run("INSERT INTO b VALUES (1, 1), (1, 8)")
    site.connect().execute(change)
    for _ in range(2):
        assert_stopped(site, "INSERT INTO b VALUES (1, 1)", "counted", cause)
    assert problems(site, COUNTED)


def test_a_partition_moves_to_another_table_of_the_rule_set(site):
    site.run("""CREATE TABLE live (k int, v int) PARTITION BY LIST (k);
        CREATE TABLE archive (LIKE live) PARTITION BY LIST (k);
        CREATE TABLE one PARTITION OF live FOR VALUES IN (1);
        CREATE TABLE two PARTITION OF live FOR VALUES IN (2); INSERT INTO live VALUES (1, 500)""")
    site.load(rule("live", "positive", check="v > 0"), rule("archive", "small", check="v < 10"))
    site.run(
        "ALTER TABLE live DETACH PARTITION one; ALTER TABLE archive ATTACH PARTITION one DEFAULT"
    )
    assert_stopped(site, "INSERT INTO archive VALUES (1, 1)", "small", "as public.one did")
    site.run("INSERT INTO live VALUES (2, 1)")


def test_an_old_snapshot_and_a_change_below_a_later_partition(site):
    site.run(
        f"{PARTED}; INSERT INTO loose VALUES (1, 7); ALTER TABLE b DROP CONSTRAINT b_a_id_fkey"
    )
    site.load(DECLARED, COUNTED)
    site.run("CREATE TABLE b_7 PARTITION OF b FOR VALUES IN (7, 8) PARTITION BY LIST (k)")
    site.run("INSERT INTO b VALUES (1, 1)")
    site.run(f"BEGIN ISOLATION LEVEL REPEATABLE READ; {site.first_query}")
    site.connect().execute("ALTER TABLE b_7 ATTACH PARTITION loose DEFAULT")
    with raises("40001"):
        site.run("INSERT INTO b VALUES (1, 1)")


def test_a_partition_that_is_attached_while_a_writer_plans(site):
    site.run(f"{PARTED}; CREATE TABLE c (a_id int REFERENCES a); INSERT INTO loose VALUES (1, 7)")
    site.run("ALTER TABLE b DROP CONSTRAINT b_a_id_fkey")  # Or ATTACH would wait for the writer.
    both = rule("a", "counted", check="count(b) + count(c) <= n")
    site.load(DECLARED, both)
    writer, watcher = Desk(site.connect()), Desk(site.connect())
    with site.conn.transaction():  # The writer has looked at b when it comes to wait for c.
        site.run("LOCK c")
        waiting = writer.start("DELETE FROM a WHERE false", watcher)
        site.connect().execute("ALTER TABLE b ATTACH PARTITION loose FOR VALUES IN (7)")
    assert waiting.result() == "55000"
    writer.error("55000", "DELETE FROM a WHERE false")


@pytest.mark.parametrize("rules", [COUNTED, rule("b", "counted", check="k > 0")])
def test_writes_through_a_new_parent_of_a_partitioned_table(site, rules):
    site.run(f"{PARTED}; INSERT INTO b VALUES (1, 1)")
    site.load(rules)
    site.run("CREATE TABLE top (LIKE b) PARTITION BY LIST (k)")
    site.run("ALTER TABLE top ATTACH PARTITION b DEFAULT")
    for write in ("INSERT INTO top VALUES (1, 1)", "UPDATE top SET k = 1", "DELETE FROM top"):
        assert_stopped(site, write, "counted", "no inheritance")
    assert problems(site, rules)


def test_a_table_that_the_script_has_never_seen_is_reported(billing):
    billing.load(TOTAL)
    for change in (
        "CREATE TABLE copy (LIKE line INCLUDING ALL, FOREIGN KEY (invoice_id) REFERENCES invoice);"
        " DROP TABLE line CASCADE; ALTER TABLE copy RENAME TO line",
        "CREATE TABLE child () INHERITS (line)",
    ):
        with billing.conn.transaction(force_rollback=True):
            billing.run(change)
            assert "line" in " ".join(problems(billing, TOTAL)), change
            with raises("55000"):
                billing.run("UPDATE invoice SET total = 1")


def test_a_new_script_takes_the_partitions_as_they_are(site):
    site.run(f"{PARTED}; INSERT INTO loose VALUES (1, 7)")
    site.load(COUNTED)
    site.run("ALTER TABLE b ATTACH PARTITION loose DEFAULT")
    assert_stopped(site, "INSERT INTO loose VALUES (1, 7)", "counted", "came with rows")
    site.load(COUNTED)
    assert [found["rule"] for found in site.violations()] == ["counted"]
    site.run("INSERT INTO loose VALUES (1, 7)")
    assert (site.value("SELECT n FROM a"), problems(site, COUNTED)) == (2, [])


def test_partitions_may_go_where_no_rule_would_notice(site):
    site.run(PARTED)
    site.load(rule("b", "known", check="exists(a_id)"))
    site.run("INSERT INTO b VALUES (1, 1); DROP TABLE b_1")
    site.run("CREATE TABLE b_2 PARTITION OF b FOR VALUES IN (2); INSERT INTO b VALUES (1, 2)")
    assert names(site.refused("INSERT INTO b VALUES (NULL, 2)")) == ["known"]


def test_the_schema_is_looked_at_once_for_each_plan(billing):
    billing.load(TOTAL)
    billing.admin.execute("ALTER ROLE owner SET track_functions = 'pl'")
    writer = billing.connect()
    calls = "SELECT pg_stat_get_xact_function_calls('srml_rules_require_schema'::regproc)"
    with writer.transaction():
        for _ in range(3):
            writer.execute(add(1, 1))
        before = writer.execute(calls).fetchone()
        for _ in range(10):
            writer.execute(add(1, 1))
        assert writer.execute(calls).fetchone() == before > (0,)


def test_a_writer_who_may_only_insert_is_stopped_too(site):
    site.run("""CREATE TABLE t (n int, twice int) PARTITION BY LIST (n);
                CREATE TABLE t_rest PARTITION OF t DEFAULT""")
    site.load(rule("t", "doubled", target="twice", value="n * 2", mode="correct"))
    site.admin.execute("CREATE ROLE clerk LOGIN; GRANT INSERT ON t TO clerk")
    clerk = site.connect("clerk")
    clerk.execute("INSERT INTO t VALUES (1)")
    assert site.value("SELECT twice FROM t") == 2
    site.run("ALTER TABLE t RENAME twice TO double")
    with raises("55000"):
        clerk.execute("INSERT INTO t VALUES (1)")


def test_a_writer_who_waited_for_the_change_sees_it(billing):
    billing.load(TOTAL)
    writer, watcher = Desk(billing.connect()), Desk(billing.connect())
    with billing.conn.transaction():
        billing.run("ALTER TABLE line ALTER amount DROP NOT NULL")
        waiting = writer.start("UPDATE invoice SET total = 1", watcher)
    assert waiting.result() == "55000"
    writer.error("55000", "UPDATE invoice SET total = 1")


@pytest.mark.parametrize("seed", range(3))
def test_whatever_happens_to_partitions_a_write_fails_or_finds_the_count_right(site, seed):
    chance, migrator, attached = random.Random(seed), site.connect(), []
    site.run(PARTED)
    site.load(COUNTED)
    outcomes = set()
    for k in range(10, 35):
        bounds = f"FOR VALUES IN ({k})"
        action = chance.choice(["create", "attach", "fill", "write", "detach", "drop"])
        if action == "create" or not attached:
            migrator.execute(f"CREATE TABLE b_{k} PARTITION OF b {bounds}")
            attached.append(k)
        elif action in ("attach", "fill"):
            migrator.execute(f"CREATE TABLE b_{k} AS SELECT 1 AS a_id, {k} AS k")
            migrator.execute(f"DELETE FROM b_{k} WHERE {action == 'attach'}")
            migrator.execute(f"ALTER TABLE b ATTACH PARTITION b_{k} {bounds}")
            attached.append(k)
        elif action == "write":
            migrator.execute(f"INSERT INTO b_{(k := chance.choice(attached))} VALUES (1, {k})")
        else:
            change = (
                "DROP TABLE {} CASCADE" if action == "drop" else "ALTER TABLE b DETACH PARTITION {}"
            )
            migrator.execute(change.format(f"b_{attached.pop(chance.randrange(len(attached)))}"))
        try:
            site.run("INSERT INTO a VALUES (2, 0); DELETE FROM a WHERE id = 2")
        except psycopg.errors.ObjectNotInPrerequisiteState:
            assert action in ("fill", "detach", "drop")
            outcomes.add("stopped")
            site.load(COUNTED)
            site.run("UPDATE a SET n = -1")
        else:
            outcomes.add("passed")
        assert site.value("SELECT n FROM a") == site.value("SELECT count(*) FROM b"), action
    assert outcomes == {"stopped", "passed"}


def test_odd_names(site):
    schema, column = '"S ""x"" %s\'"', '"Ünit%I"'
    site.run(f"""
        CREATE SCHEMA {schema}; SET search_path = {schema};
        CREATE TYPE "A b" AS ENUM ('it''s', 'a\\b');
        CREATE TABLE a ({column} int PRIMARY KEY, n int, kind "A b");
        CREATE TABLE "*/\nb" (a_id int REFERENCES a) PARTITION BY LIST (a_id)""")
    keys = 'root_key="Ünit%I" child_key="a_id"'
    reference = f'<reference root="a" child="*/&#10;b" child_as="b" {keys}/>'
    rules = f"<database><references>{reference}</references></database>", COUNTED
    rules += (rule("a", "kind", check="exists(kind)"),)
    for _ in range(2):
        site.load(*rules)
    assert problems(site, *rules) == []
    site.run('CREATE TABLE "p 1" PARTITION OF "*/\nb" DEFAULT')
    site.run("""INSERT INTO a VALUES (1, 0, 'a\\b'); INSERT INTO "p 1" VALUES (1)""")
    assert site.value("SELECT n FROM a") == 1
    site.unload()
    assert site.rows("SELECT proname FROM pg_proc WHERE starts_with(proname, 'srml')") == []


def test_columns_that_change_names_with_each_other(site):
    site.run("""CREATE TABLE a (id int PRIMARY KEY, n int); INSERT INTO a VALUES (1);
                CREATE TABLE b (a_id int REFERENCES a, x int, y int)""")
    site.load(rule("a", "n", target="n", value="sum(b/x) - sum(b/y)", mode="correct"))
    site.run("INSERT INTO b SELECT 1, 1, 100 FROM generate_series(1, 20)")
    site.run("ALTER TABLE b RENAME x TO z; ALTER TABLE b RENAME y TO x")
    site.run("ALTER TABLE b RENAME z TO y")
    assert_stopped(site, "INSERT INTO b VALUES (1, 1, 100)", "n", "column x")
    # After a failure PL/pgSQL plans in another way, with the table that fired as a constant.
    conn = site.connect()
    for _ in range(8):
        with raises("55000"):
            conn.execute("UPDATE a SET n = 500")


def test_a_function_that_a_stamp_calls_is_replaced_and_then_renamed(site):
    function = "CREATE OR REPLACE FUNCTION fee(n int) RETURNS int RETURN n * {}"
    site.run(f"{function.format(2)}; CREATE TABLE t (n int, fee int)")
    site.load(rule("t", "charged", target="fee", value="fee(n)", mode="correct", on="insert"))
    site.run(function.format(3))
    assert site.value("INSERT INTO t VALUES (1) RETURNING fee") == 3
    site.run("ALTER FUNCTION fee RENAME TO charge")
    assert_stopped(site, "INSERT INTO t VALUES (1)", "charged", "fee")


def test_a_later_partition_that_another_role_owns(site):
    site.run(PARTED)
    site.load(COUNTED)
    site.admin.execute(LATER)
    with raises("55000") as caught:
        site.run("INSERT INTO b VALUES (1, 2)")
    assert "OWNER TO" in caught.text
    site.admin.execute("ALTER TABLE b_2 OWNER TO owner")
    site.run("INSERT INTO b VALUES (1, 2)")
    assert site.value("SELECT n FROM a") == 1
