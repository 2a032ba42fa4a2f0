"""Every way of writing to co-located tables, through the coordinator and through a worker."""

import json

import psycopg
import pytest

from tests.citus.tenants import FLOOR, PRICE, TENANTS, WRONG, add, set_up
from tests.forms import refused, rule
from tests.triggers.billing import BALANCE, CAP, CREDIT, DEFERRED_CAP, TOTAL, bookkeeping, names

EVERY_TENANT = "INSERT INTO line (tenant, invoice_id, amount) SELECT tenant, id, {} FROM invoice"


@pytest.fixture(params=[None, 0], ids=["coordinator", "worker"])
def entry(request):
    return request.param


def copy(conn, rows):
    with conn.cursor().copy("COPY line (tenant, invoice_id, amount) FROM STDIN") as stream:
        for row in rows:
            stream.write_row(row)


def test_totals_follow_every_kind_of_statement(citus, entry):
    set_up(citus, TOTAL, BALANCE, CREDIT)
    conn = citus.through(entry)
    copy(conn, [(tenant, 1, 1) for _ in range(50) for tenant in TENANTS])
    assert citus.rows("SELECT DISTINCT balance FROM customer") == [(50,)]
    statements = [
        *(add(tenant, 7) for tenant in TENANTS),
        "INSERT INTO line (tenant, invoice_id, amount) VALUES (1, 1, 1), (2, 2, 2), (3, 1, 3)",
        EVERY_TENANT.format(5),
        "INSERT INTO line (tenant, invoice_id, amount) SELECT 13 - tenant, id, 2 FROM invoice",
        "INSERT INTO line (tenant, invoice_id, amount)"
        " SELECT t, 2, t FROM generate_series(1, 12) t",
        "INSERT INTO line SELECT * FROM line ON CONFLICT (tenant, id) DO UPDATE SET amount = 3",
        "UPDATE line SET amount = amount + tenant",
        "UPDATE line SET invoice_id = 3 - invoice_id WHERE tenant > 4",
        "UPDATE invoice SET total = 1",
        "MERGE INTO line l USING invoice i ON l.tenant = i.tenant AND l.invoice_id = i.id"
        " WHEN MATCHED THEN UPDATE SET amount = i.id",
        "WITH gone AS (DELETE FROM line WHERE amount = 1 RETURNING *)"
        " INSERT INTO line (tenant, invoice_id, amount) SELECT tenant, 1, 9 FROM gone",
        f"BEGIN; {add(1, 4)}; SAVEPOINT s; {EVERY_TENANT.format(6)}; ROLLBACK TO s;"
        f" {add(1, 4)}; {EVERY_TENANT.format(8)}; COMMIT",
        "DELETE FROM invoice WHERE id = 2",
        "TRUNCATE line",
    ]
    for statement in statements:
        conn.execute(statement)
        assert citus.value(WRONG) == 0, statement
    assert citus.rows("SELECT DISTINCT balance FROM customer") == [(0,)]
    conn.execute("DELETE FROM customer")
    assert bookkeeping(citus) == 0


def test_one_wrong_row_undoes_the_statement_on_every_node(citus, entry):
    set_up(citus, TOTAL, CAP)
    conn = citus.through(entry)
    for tenant in (1, 2):
        (found,) = refused(conn, EVERY_TENANT.format(f"1000 + (tenant = {tenant} AND id = 1)::int"))
        assert (found["relation"], found["key"]) == ("public.invoice", {"tenant": tenant, "id": 1})
        # Citus passes on the text of an error in COPY, but not always its code.
        with pytest.raises(psycopg.Error, match="Validation Error") as caught:
            copy(conn, [(each, 1, 1000 + (each == tenant)) for each in TENANTS])
        assert json.loads(caught.value.diag.message_detail)[0]["relation"] == "public.invoice"
    assert citus.value("SELECT count(*) FROM line") == 0
    assert citus.value("SELECT sum(total) FROM invoice") == 0


def test_deferred_rules(citus, entry):
    set_up(citus, DEFERRED_CAP)
    conn = citus.through(entry)
    conn.execute(f"BEGIN; {EVERY_TENANT.format(1200)}; {EVERY_TENANT.format(-300)}; COMMIT")
    assert names(refused(conn, f"BEGIN; {EVERY_TENANT.format(101)}; COMMIT"))[0] == "cap"
    for tenant in (1, 2):
        assert names(refused(conn, add(tenant, 101))) == ["cap"]
        with pytest.raises(psycopg.Error, match=r"Validation Error|could not commit"):
            conn.execute(f"BEGIN; {add(tenant, 101)}; COMMIT")
        for argument in (tenant, ""):
            conn.execute(f"BEGIN; {add(tenant, 101)}")
            assert names(refused(conn, f"SELECT srml_rules_set_immediate({argument})")) == ["cap"]
            conn.execute("ROLLBACK")
    assert citus.value("SELECT sum(amount) FROM line") == 900 * 24


def test_truncate_is_judged_once_all_its_tables_are_empty(citus, entry):
    set_up(citus, TOTAL)
    citus.run(EVERY_TENANT.format(1))
    citus.load(
        TOTAL,
        rule("invoice", "filled", check="count(line) > 0"),
        rule("line", "stays", check="amount < 5", on="delete"),
    )
    conn = citus.through(entry)
    assert set(names(refused(conn, "TRUNCATE line"))) == {"filled"}
    citus.run(add(2, 5))
    assert names(refused(conn, "TRUNCATE line, invoice")) == ["stays"]
    assert citus.value("SELECT count(*) FROM line") == 25
    citus.run("UPDATE line SET amount = 1")
    conn.execute("TRUNCATE line, invoice")
    assert citus.value("SELECT count(*) FROM invoice") == 0


def test_truncate_of_a_table_with_a_generated_column(citus, entry):
    set_up(citus, TOTAL)
    citus.run("ALTER TABLE line ADD twice numeric GENERATED ALWAYS AS (amount * 2) STORED")
    citus.load(rule("invoice", "total", target="total", value="sum(line/twice)", mode="correct"))
    citus.run(EVERY_TENANT.format(1))
    assert citus.value("SELECT sum(total) FROM invoice") == 48
    citus.through(entry).execute("TRUNCATE line")
    assert citus.value("SELECT sum(total) FROM invoice") == 0


def test_truncating_a_reference_table(citus, entry):
    citus.run("CREATE TABLE unit (name text); SELECT create_reference_table('unit')")
    set_up(citus, PRICE, TOTAL, rule("unit", "base", check="name != 'kg'", on="delete"))
    conn = citus.through(entry)
    conn.execute("INSERT INTO unit VALUES ('kg')")
    assert names(refused(conn, "TRUNCATE unit")) == ["base"]
    conn.execute("UPDATE unit SET name = 'g'")
    conn.execute("TRUNCATE unit")
    conn.execute(add(1, 0, product=1))
    conn.execute("TRUNCATE product CASCADE")
    assert citus.value("SELECT sum(total) FROM invoice") == 0


def test_totals_of_large_parents_count_each_row_once(citus, entry):
    """A total that is computed from the rows includes some whose triggers have yet to fire."""
    set_up(citus, TOTAL, BALANCE)
    conn = citus.through(entry)
    conn.execute(EVERY_TENANT.format(1) + ", generate_series(1, 45)")
    upsert = (
        "INSERT INTO line SELECT tenant, CASE WHEN n = 1 THEN id ELSE md5(id::text)::uuid END,"
        " invoice_id, NULL, 2 FROM line, generate_series(1, 2) n"
        " WHERE id::text < '4' AND amount = 1 ON CONFLICT (tenant, id) DO UPDATE SET amount = 3"
    )
    for first in ("SELECT", EVERY_TENANT.format(1)):
        citus.load(TOTAL, BALANCE)  # Which drops the totals.
        conn.execute(f"BEGIN; {first}; {upsert}; {EVERY_TENANT.format(1)}; COMMIT")
        conn.execute(EVERY_TENANT.format(5))
        assert citus.value(WRONG) == 0


def test_stamps_and_their_suspension(citus, entry):
    number = "coalesce(max(../invoice/no), 0) + 1"
    set_up(citus, rule("invoice", "no", target="no", value=number, mode="correct", on="insert"))
    conn = citus.through(entry)
    more = (
        "INSERT INTO invoice (tenant, id, customer_id, no)"
        " SELECT tenant, i, 1, 77 FROM customer, generate_series({}, {}) i"
    )
    conn.execute(more.format(3, 5))
    suspend, resume = (f"SELECT srml_rules_{verb}('invoice')" for verb in ("suspend", "resume"))
    conn.execute(f"BEGIN; {suspend}; {more.format(6, 6)}; {resume}; {more.format(7, 7)}; COMMIT")
    conn.execute(more.format(8, 8))
    numbers = "SELECT array_agg(no ORDER BY no) FROM invoice WHERE id > 2 GROUP BY tenant"
    assert citus.rows(numbers) == [([1, 2, 3, 77, 78, 79],)] * 12


def test_a_change_to_a_reference_table_reaches_every_shard(citus, entry):
    set_up(citus, PRICE, TOTAL, BALANCE, CREDIT, rule("product", "positive", check="price > 0"))
    conn = citus.through(entry)
    conn.execute(
        "INSERT INTO line (tenant, invoice_id, product_id) SELECT tenant, id, id FROM invoice"
    )
    conn.execute("UPDATE product SET price = price + 1")
    assert citus.rows("SELECT DISTINCT balance FROM customer") == [(32,)]
    conn.execute(
        f"BEGIN; {add(1, 0, product=1)}; UPDATE product SET price = 5;"
        f" {add(2, 0, product=1)}; COMMIT"
    )
    assert citus.rows("SELECT DISTINCT amount FROM line") == [(5,)]
    conn.execute("UPDATE customer SET credit = 20 WHERE tenant = 7")
    (found,) = refused(conn, "UPDATE product SET price = 11")
    assert (found["rule"], found["key"]["tenant"]) == ("credit", 7)
    assert names(refused(conn, "INSERT INTO product VALUES (3, 0)")) == ["positive"]
    assert citus.value(WRONG) == 0


def test_a_writer_needs_no_rights_but_on_its_table(citus, entry):
    set_up(citus, TOTAL, CAP, FLOOR, rule("line", "small", check="amount < 5000", on="insert"))
    citus.admin.execute("CREATE ROLE clerk LOGIN")
    citus.run("GRANT INSERT ON line TO clerk")
    conn = citus.through(entry, "clerk")
    for tenant in (1, 2):
        conn.execute(add(tenant, 10, product=1))
        assert refused(conn, add(tenant, 1000))[0]["key"] is None
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        conn.execute("SELECT srml_rules_suspend('line')")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        conn.execute("SELECT * FROM srml_rules_violations()")
    assert citus.value("SELECT sum(total) FROM invoice") == 20
    citus.run("GRANT TRUNCATE ON line TO clerk")
    conn.execute("TRUNCATE line")
    assert citus.value("SELECT sum(total) FROM invoice") == 0


def test_a_writer_needs_no_rights_on_the_schemas_of_other_tables(citus):
    citus.run("CREATE SCHEMA closed; CREATE TABLE closed.unit (name text)")
    citus.run("SELECT create_reference_table('closed.unit')")
    rounded = rule("line", "whole", target="amount", value="round(amount)", mode="correct")
    set_up(citus, TOTAL)
    citus.run("SET search_path = public, closed")
    citus.load(TOTAL, rounded, rule("unit", "base", check="name != 'kg'"))
    citus.admin.execute("CREATE ROLE clerk LOGIN")
    citus.run("GRANT INSERT, TRUNCATE ON line TO clerk")
    conn = citus.through(None, "clerk")
    conn.execute(add(1, 1.2))
    assert citus.value("SELECT sum(total) FROM invoice") == 1
    conn.execute("TRUNCATE line")
    assert citus.value("SELECT sum(total) FROM invoice") == 0


def test_violations_are_found_on_the_shards(citus, entry):
    set_up(citus, TOTAL)
    citus.run(EVERY_TENANT.format("tenant * 100"))
    citus.load(TOTAL, CAP, rule("product", "cheap", check="price < 15"))
    conn = citus.through(entry)
    listed = "SELECT rule, relation, key FROM srml_rules_violations() ORDER BY rule, key"
    keys = [{"id": id, "tenant": tenant} for id in (1, 2) for tenant in (11, 12)]
    wanted = [("cap", "public.invoice", key) for key in keys]
    cheap = ("cheap", "public.product", {"id": 2})
    assert conn.execute(listed).fetchall() == [*wanted, cheap]
    with conn.transaction(force_rollback=True):
        conn.execute("DELETE FROM line")
        assert conn.execute(listed).fetchall() == [cheap]


def commands_sent(conn, statement):
    sent = []
    conn.add_notice_handler(lambda note: sent.append((note.message_primary, note.message_detail)))
    conn.execute("SET citus.log_remote_commands = on")
    conn.execute(statement)
    return sent


def test_the_scan_for_violations_is_one_task_for_each_shard(citus):
    set_up(citus, CAP)
    sent = commands_sent(citus.through(None), "SELECT * FROM srml_rules_violations()")
    assert len([text for text, _ in sent if "_scan" in text]) == 4


def test_a_write_for_one_tenant_reaches_one_node(citus):
    """The other worker could not take part: all its tables are locked."""
    set_up(citus, TOTAL, BALANCE, CREDIT, DEFERRED_CAP, FLOOR)
    home = citus.value(
        "SELECT nodename FROM citus_shards"
        " WHERE shardid = get_shard_id_for_distribution_column('line', 1)"
    )
    (other,) = (node for node in citus.nodes[1:] if node.info.host != home)
    with other.transaction():
        other.execute("SET LOCAL citus.enable_ddl_propagation = off")
        other.execute("SET LOCAL citus.override_table_visibility = off")
        tables = "SELECT string_agg(tablename, ', ') FROM pg_tables WHERE schemaname = 'public'"
        other.execute(f"LOCK {other.execute(tables).fetchone()[0]}")
        conn = citus.through(None)
        conn.execute("SET statement_timeout = '30s'")
        ((command, server),) = commands_sent(conn, add(1, 10, product=1))
    assert command.startswith("issuing INSERT INTO public.line_")
    assert home in server
    assert citus.value("SELECT balance FROM customer WHERE tenant = 1") == 10
