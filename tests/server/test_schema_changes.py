"""After any change to a table, the rules follow, or the change is refused with the way round."""

import pytest

from tests.desk import ALL, AMOUNT, POSITIVE, TOTAL, line, raises, xsd
from tests.forms import rule

TURNS = "SELECT writer FROM srml._loads"


@pytest.fixture
def ruled(billing):
    billing.load(*ALL)
    billing.run(line(1))
    return billing


def assert_enforced(desk, lines="line", customers="customer"):
    put = line("{}", qty="{}").replace("line", lines)
    desk.run(put.format(2, 2))
    assert desk.value(f"SELECT max(balance) FROM {customers}") == 30
    assert desk.broken(put.format(3, 0)) == ["positive"]
    assert desk.broken(put.format(3, 500)) == ["credit"]
    assert desk.drift() == []


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE line ADD extra int DEFAULT random(), DROP note",
        'ALTER TABLE line ADD "QTY" int; ALTER TABLE invoice ADD line text',
        'ALTER TABLE line RENAME qty TO "Qty"',
        "ALTER TABLE line RENAME invoice_id TO bill; ALTER TABLE invoice RENAME id TO number",
        "ALTER TABLE line ALTER qty TYPE bigint, ALTER price TYPE numeric",
        "CREATE DOMAIN whole AS int; ALTER TABLE line ALTER qty TYPE whole",
        "ALTER TABLE invoice ALTER id TYPE bigint; ALTER TABLE line ALTER id TYPE text",
        "ALTER TABLE line ADD credited int REFERENCES invoice; ALTER TABLE line DROP note",
        "ALTER TABLE line ADD FOREIGN KEY (invoice_id) REFERENCES invoice NOT VALID",
        "ALTER TABLE line ADD UNIQUE (note); CREATE INDEX ON line (qty)",
        "DROP INDEX line_invoice_id_idx",
        """ALTER TABLE line RENAME CONSTRAINT line_invoice_id_fkey TO fk;
           ALTER TABLE line ALTER CONSTRAINT fk DEFERRABLE""",
        """ALTER TABLE line DROP CONSTRAINT line_invoice_id_fkey,
                            ADD FOREIGN KEY (invoice_id) REFERENCES invoice ON DELETE CASCADE""",
    ],
    ids=lambda change: change[:50],
)
def test_rules_follow(ruled, change):
    ruled.run(change)
    assert_enforced(ruled)


def test_rules_follow_a_table_to_another_name_and_schema(ruled):
    ruled.run("""CREATE SCHEMA a; ALTER TABLE line SET SCHEMA a; ALTER TABLE a.line RENAME TO item;
                 ALTER SCHEMA a RENAME TO b; ALTER INDEX customer RENAME TO client;
                 CREATE TABLE line (qty int); INSERT INTO line VALUES (0)""")
    assert_enforced(ruled, "b.item", "client")
    assert ruled.triggers() == ["b.item", "client", "invoice"]
    ruled.run("DROP TABLE line; SELECT srml.drop_rule('rules', 'credit')")
    assert ruled.broken("UPDATE b.item SET qty = 0 WHERE id = 1") == ["positive"]


def test_changes_that_are_refused(ruled):
    for change, name in [
        ("ALTER TABLE line DROP qty", '"positive"'),
        ("ALTER TABLE line RENAME qty TO quantity", '"positive"'),
        ("ALTER VIEW line RENAME COLUMN qty TO quantity", '"positive"'),
        ('ALTER TABLE line ADD "QTY" int; ALTER TABLE line DROP qty', '"positive"'),
        ("ALTER TABLE line DROP amount, ADD amount int GENERATED ALWAYS AS (1) STORED", '"amount"'),
        ("DROP TABLE line", '"positive"'),
        ("DROP TABLE customer CASCADE", '"balance"'),
        ("DROP SCHEMA public CASCADE", '"positive"'),
        ("ALTER TABLE line DROP CONSTRAINT line_invoice_id_fkey", '"total"'),
        (
            "ALTER TABLE line ADD other int REFERENCES invoice; ALTER TABLE line DROP invoice_id",
            "total",
        ),
        ("ALTER TABLE invoice DROP CONSTRAINT invoice_pkey CASCADE", '"total"'),
        ("CREATE TABLE heir () INHERITS (line)", '"positive"'),
        ("CREATE TABLE base (); ALTER TABLE line INHERIT base", '"positive"'),
        ("CREATE TABLE heir (LIKE line); ALTER TABLE heir INHERIT line", '"positive"'),
        (
            "CREATE TABLE p (LIKE line) PARTITION BY LIST (id);"
            "ALTER TABLE p ATTACH PARTITION line DEFAULT",
            '"positive"',
        ),
    ]:
        with raises("2BP01") as caught:
            ruled.run(change)
        assert name in caught.text and "srml.drop_rule" in caught.text, change
        assert "Traceback" not in str(caught.value)
    assert_enforced(ruled)


def test_the_way_round(ruled):
    ruled.run("""BEGIN; UPDATE srml.rulesets SET enforcement = 'off';
                 ALTER TABLE line RENAME qty TO n;
                 UPDATE srml.rulesets SET xsd = replace(xsd, 'qty', 'n'), enforcement = 'enforce';
                 COMMIT""")
    assert_enforced(ruled)


def test_values_that_change_without_a_write_are_judged(ruled):
    for change in [
        "ALTER TABLE line ALTER qty TYPE int USING 0",
        "ALTER TABLE line DROP note, ALTER qty TYPE int USING 0",
        "ALTER TABLE line DROP qty, ADD qty int DEFAULT -1",
        "ALTER TABLE customer ALTER credit TYPE numeric USING 1",
    ]:
        assert "Repair them first" in ruled.error("23514", change)
    ruled.run("ALTER TABLE line ALTER invoice_id TYPE int USING 3")
    assert ruled.column("SELECT balance FROM customer ORDER BY id") == [0, 10]


def test_a_new_type_that_rounds_differently_has_rows_judged(billing):
    billing.load(rule("line", "third", target="price", value="qty div 3"))
    billing.run(line(1, price=0.33))
    assert billing.broken("ALTER TABLE line ALTER price TYPE numeric") == ["third"]


def test_old_bad_rows_do_not_block_a_change_that_leaves_them_alone(billing):
    billing.run(line(1, qty=0))
    billing.load(*ALL)
    billing.run("""ALTER TABLE line ALTER note TYPE varchar(3), ADD n int DEFAULT random();
                   ALTER TABLE line RENAME invoice_id TO bill""")
    billing.run("ALTER TABLE line ALTER price TYPE numeric(12, 2)")
    assert ("positive", 1, None, None) in billing.scan("violations('rules')")


def test_enums_domains_and_generation_expressions(desk):
    desk.run("""
        CREATE TYPE state AS ENUM ('open', 'paid', 'odd'); CREATE DOMAIN step AS state;
        CREATE FUNCTION twice(int) RETURNS int IMMUTABLE RETURN $1 * 2;
        CREATE TABLE job (name text, state step, n int, m int,
                          two int GENERATED ALWAYS AS (twice(n)) STORED)""")
    desk.load(
        rule("job", "state", target="state", value="name", mode="correct"),
        rule("job", "m", target="m", value="two", mode="correct"),
        rule("job", "final", on="delete", check="state != 'paid'"),
    )
    desk.run("INSERT INTO job VALUES ('odd')")
    desk.run("ALTER TYPE state ADD VALUE 'late'")
    desk.run("""ALTER TYPE state RENAME TO phase; ALTER DOMAIN step RENAME TO stage;
                ALTER FUNCTION twice RENAME TO doubled;
                ALTER TYPE phase RENAME VALUE 'open' TO 'new'""")
    put = "INSERT INTO job (name, n) VALUES ('late', 4), ('new', 5) RETURNING state, m"
    assert desk.rows(put) == [("late", 8), ("new", 10)]
    assert '"final"' in desk.error("2BP01", "ALTER TYPE phase RENAME VALUE 'paid' TO 'settled'")
    assert desk.broken("ALTER TYPE phase RENAME VALUE 'odd' TO 'even'") == ["state"]
    assert '"state"' in desk.error("2BP01", "DROP DOMAIN stage CASCADE")
    assert desk.drift() == []


def test_a_reference_without_a_foreign_key_needs_its_unique_index(desk):
    desk.run("""CREATE TABLE a (code int NOT NULL); CREATE TABLE b (code int);
                CREATE UNIQUE INDEX one ON a (code)""")
    reference = '<reference root="a" root_key="code" child="b" child_key="code"/>'
    desk.load(
        f"<database><references>{reference}</references></database>",
        rule("a", "few", check="count(b) < 2"),
    )
    desk.run("ALTER INDEX one RENAME TO first")
    assert '"few"' in desk.error("2BP01", "DROP INDEX first")
    desk.run("CREATE UNIQUE INDEX second ON a (code); DROP INDEX first")
    desk.run("ALTER TABLE b ADD FOREIGN KEY (code) REFERENCES a (code)")
    assert desk.drift() == []
    assert desk.broken("INSERT INTO a VALUES (1); INSERT INTO b VALUES (1), (1)") == ["few"]


def test_a_dropped_table_is_not_replaced_by_a_namesake(desk):
    desk.run("""CREATE SCHEMA theirs; CREATE TABLE theirs.t (n int); CREATE TABLE t (n int);
                SET search_path = public, theirs""")
    desk.load(rule("t", "positive", check="n > 0"))
    assert '"positive"' in desk.error("2BP01", "DROP TABLE t")
    attribute = '<attribute name="n" type="positiveInteger"/>'
    desk.load(xsd(f'<element name="t"><complexType>{attribute}</complexType></element>'))
    desk.run("DROP TABLE t")
    assert desk.triggers() == desk.drift() == []


def test_partitions_that_come_and_go(desk):
    desk.run("""
        CREATE TABLE invoice (id int PRIMARY KEY, total numeric); INSERT INTO invoice VALUES (1, 0);
        CREATE TABLE line (id int, invoice_id int REFERENCES invoice, qty int, price int,
                           amount numeric) PARTITION BY LIST (id);
        CREATE INDEX ON line (invoice_id);
        CREATE TABLE two (LIKE line); INSERT INTO two VALUES (2, 1, 0, 1, 7)""")
    desk.load(POSITIVE, TOTAL)
    total = "SELECT total FROM invoice"
    desk.run("CREATE TABLE one PARTITION OF line FOR VALUES IN (1)")
    desk.run("INSERT INTO one VALUES (1, 1, 1, 1, 5)")
    attach = "ALTER TABLE line ATTACH PARTITION two FOR VALUES IN (2)"
    assert desk.broken(attach) == ["positive"]
    desk.run(f"UPDATE two SET qty = 1; {attach}")
    assert desk.value(total) == 12
    assert desk.broken("ALTER TABLE line ALTER qty TYPE int USING 0") == ["positive"] * 2
    desk.run("ALTER TABLE line DETACH PARTITION two CONCURRENTLY")
    desk.run("UPDATE two SET qty = 0")
    assert (desk.value(total), desk.triggers()) == (5, ["invoice", "line", "one"])
    desk.run("DROP TABLE one")
    assert (desk.value(total), desk.drift()) == (0, [])


def test_unrelated_ddl_neither_rebuilds_nor_waits(ruled):
    ruled.another().run("BEGIN; UPDATE srml.rulesets SET xsd = xsd WHERE false")
    before = ruled.value(TURNS)
    ruled.run("SET lock_timeout = '5s'")
    ruled.run("""
        CREATE TABLE other (id int PRIMARY KEY, n int REFERENCES invoice);
        CREATE INDEX i ON other (n);
        ALTER TABLE other ALTER n TYPE bigint; DROP INDEX i; DROP TABLE other;
        CREATE TEMP TABLE line (qty int); ALTER TABLE line ALTER qty TYPE text; DROP TABLE line;
        CREATE TYPE mood AS ENUM ('a'); ALTER TYPE mood RENAME TO humour;
        ALTER TABLE line ALTER note SET DEFAULT '', ADD CHECK (id > 0)""")
    assert ruled.value(TURNS) == before


def test_indexes_can_be_made_concurrently(ruled):
    ruled.run("CREATE UNIQUE INDEX CONCURRENTLY i ON line (note)")
    ruled.run("REINDEX TABLE CONCURRENTLY line")
    ruled.run("DROP INDEX CONCURRENTLY line_invoice_id_idx")
    assert_enforced(ruled)


def test_a_new_column_locks_no_other_table(ruled):
    ruled.another().run("BEGIN; UPDATE customer SET credit = 2000 WHERE id = 2")
    ruled.run("SET lock_timeout = '5s'; ALTER TABLE line ADD extra int")
    assert ruled.drift() == []


def test_rules_run_as_a_tables_new_owner(ruled):
    ruled.run("CREATE ROLE old; CREATE ROLE new")
    assert "GRANT SELECT" in ruled.error("2BP01", "ALTER TABLE invoice OWNER TO old")
    ruled.run("GRANT ALL ON line, invoice, customer TO PUBLIC")
    for table in ("line", "invoice", "customer"):
        ruled.run(f"ALTER TABLE {table} OWNER TO old")
    owners = "SELECT DISTINCT proowner::regrole::text FROM pg_proc JOIN pg_trigger ON tgfoid ="
    owners += " pg_proc.oid WHERE starts_with(proname, '_g')"
    assert ruled.column(owners) == ["old"]
    assert "row security" in ruled.error(
        "2BP01", "ALTER TABLE line ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY"
    )
    ruled.run("REASSIGN OWNED BY old TO new; DROP OWNED BY old; DROP ROLE old")
    ruled.run("ALTER ROLE new RENAME TO newer")
    assert ruled.column(owners) == ["newer"]
    assert_enforced(ruled)


def test_drift_is_reported_and_a_reload_mends_it(billing):
    billing.load(POSITIVE, AMOUNT)
    first, second, third = billing.rows("""
        SELECT quote_ident(tgname), tgfoid::regproc FROM pg_trigger
        WHERE tgrelid = 'line'::regclass AND NOT tgisinternal ORDER BY 1 LIMIT 3""")
    billing.run(f"""
        ALTER TABLE line DISABLE TRIGGER {first[0]}; DROP TRIGGER {second[0]} ON line;
        CREATE OR REPLACE FUNCTION {third[1]}() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN RETURN NULL; END'""")
    assert sorted(problem for *_, problem in billing.drift()) == ["disabled", "missing", "stale"]
    billing.run("SELECT srml._rebuild()")
    assert [problem for *_, problem in billing.drift()] == ["disabled"]
    billing.run("UPDATE srml.rulesets SET xsd = xsd")
    assert billing.drift() == []
    with billing.conn.transaction(force_rollback=True):
        billing.run("ALTER EVENT TRIGGER srml_change DISABLE; ALTER TABLE line RENAME qty TO n")
        (switched_off, stale) = billing.drift()
    assert switched_off[2:] == ("trigger srml_change", "disabled")
    assert 'no column or child table "qty"' in stale[3]
