"""Putting rules in force on a cluster, and beside one."""

import psycopg
import pytest

from srml_pg.client.compiled import compile_script, drift, removal_script
from srml_pg.client.script import install_script, uninstall_script
from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from tests.citus.cluster import address, citus_bin
from tests.citus.tenants import DISTRIBUTE, FLOOR, PRICE, ROWS, TABLES, WRONG, add, set_up
from tests.client.shop import psql
from tests.forms import refused, rule, rule_file
from tests.triggers import billing
from tests.triggers.billing import BALANCE, CAP, DEFERRED_CAP, TOTAL, names

OURS = """
SELECT (SELECT count(*) FROM pg_proc WHERE proname ~ '^(srml|_g[0-9a-f]{7})_')
     + (SELECT count(*) FROM pg_type WHERE typname ~ '^srml_')
     + (SELECT count(*) FROM pg_namespace WHERE nspname ~ '^srml')
     + (SELECT count(*) FROM pg_trigger WHERE tgname ~ 'srml')"""


def definition(*rules):
    return read_definition(rule_file(*rules))


def objects_on_each_node(site):
    return [node.execute(OURS).fetchone()[0] for node in site.nodes]


def test_the_script_is_applied_checked_replaced_and_removed(citus):
    rules = [TOTAL, DEFERRED_CAP, FLOOR]
    set_up(citus, BALANCE)
    notices = []
    citus.admin.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    citus.admin.execute(compile_script(citus.conn, "rules", definition(*rules)))
    assert notices == []
    assert drift(citus.conn, "rules", definition(*rules)) == []
    schema, name = citus.rows(
        "SELECT pronamespace::regnamespace, proname FROM pg_proc"
        " WHERE proname ~ '^srml.*_update' LIMIT 1"
    )[0]
    citus.run(f"DROP FUNCTION {schema}.{name}")
    assert drift(citus.conn, "rules", definition(*rules)) == [
        f"function {schema}.{name} is missing"
    ]
    with citus.conn.transaction():
        citus.run(compile_script(citus.conn, "rules", definition(*rules), transaction=False))
        assert citus.value("SHOW citus.enable_unsafe_triggers") == "off"
        citus.run(add(1, 5))
    assert citus.value("SELECT sum(total) FROM invoice") == 5
    citus.unload()
    assert objects_on_each_node(citus) == [0, 0, 0]


def test_a_column_can_be_added_but_one_that_rules_read_stays(citus):
    set_up(citus, TOTAL, BALANCE)
    citus.run(add(1, 5))
    citus.run("ALTER TABLE line ADD note text")
    citus.run("ALTER TABLE invoice DROP status")
    citus.run(add(1, 5))
    assert citus.value(WRONG) == 0
    with pytest.raises(psycopg.errors.DependentObjectsStillExist):
        citus.run("ALTER TABLE line DROP amount")
    citus.run("ALTER TABLE line DROP CONSTRAINT line_tenant_invoice_id_fkey")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState):
        citus.run(add(1, 5))


@pytest.mark.parametrize(
    ("type", "tenant"),
    [("uuid", "md5(n::text)::uuid"), ("varchar(9)", "n"), ("date", "'2020-01-01'::date + n")],
)
def test_other_distribution_columns_and_awkward_names(citus, type, tenant):
    parent, child = '"100% ""odd"""', "c" * 63
    citus.run(f"CREATE TABLE {parent} (t {type} PRIMARY KEY, n int)")
    citus.run(
        f"CREATE TABLE {child} (t {type} REFERENCES {parent}, note text,"
        " id bigserial, PRIMARY KEY (t, id))"
    )
    for table in (parent, child):
        citus.run("SELECT create_distributed_table(%s, 't')", (table,))
    text = f'%1$s "public"."{child}" RETURN NULL;'
    citus.load(rule(child, "few", check=f"count(../{child}[note = '{text}']) < 3"))
    citus.run(f"INSERT INTO {parent} SELECT {tenant} FROM generate_series(1, 8) n")
    another = f"INSERT INTO {child} SELECT t, '{text}' FROM {parent}"
    citus.run(another)
    citus.run(another)
    with pytest.raises(psycopg.Error, match="Validation Error"):
        citus.run(another)


def test_each_distributed_schema_has_its_own_rules(citus):
    tables = billing.TABLES.replace("id int GENERATED", "id bigint GENERATED")
    for schema in ("north", "south"):
        citus.run(f"SET citus.enable_schema_based_sharding = on; CREATE SCHEMA {schema}")
        citus.run(f"SET search_path = {schema}")
        for statement in filter(str.strip, tables.split(";")):
            citus.run(statement)
        citus.load(TOTAL, CAP, rule("invoice", "few", check="count(//line) < 3"))
    for schema in ("north", "south"):
        conn = citus.through(1)
        conn.execute(f"SET search_path = {schema}")
        conn.execute(billing.add(1, 600))
        (found,) = refused(conn, billing.add(1, 600))
        assert (found["rule"], found["relation"]) == ("cap", f"{schema}.invoice")
        assert conn.execute("SELECT sum(total) FROM invoice").fetchone() == (600,)
    citus.unload()
    citus.run(billing.add(1, 600))
    citus.run("SET search_path = north")
    assert names(citus.refused(billing.add(1, 600))) == ["cap"]


def test_a_table_with_rules_is_distributed_by_removing_them_first(citus):
    citus.run(TABLES + ROWS)
    notices = []
    citus.conn.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    plain = compile_script(citus.conn, "rules", definition(TOTAL, BALANCE))
    citus.run(plain)
    assert (notices, objects_on_each_node(citus)[1:]) == ([], [0, 0])
    with pytest.raises(psycopg.Error, match="because it has triggers"):
        citus.run(DISTRIBUTE[1])
    with pytest.raises(psycopg.Error, match=r"srml.* is not supported for distributed tables"):
        citus.run(f"SET citus.enable_unsafe_triggers = on; {DISTRIBUTE[1]}")
    citus.run(add(1, 5))
    with citus.conn.transaction():
        citus.run(removal_script("rules", transaction=False))
        citus.run("SET LOCAL citus.multi_shard_modify_mode = sequential")
        for statement in DISTRIBUTE:
            citus.run(statement)
        citus.load(TOTAL, BALANCE)
    citus.run("SELECT truncate_local_data_after_distributing_table('customer')")
    with pytest.raises(psycopg.Error, match="not distributed as they were"):
        citus.run(plain)
    citus.run("ROLLBACK")
    citus.run(add(1, 5))
    assert citus.value("SELECT sum(balance) FROM customer") == 10


def test_a_script_from_a_server_without_citus_stays_off_the_shards(citus, bare_db):
    bare_db.execute(TABLES)
    plain = compile_script(bare_db, "rules", definition(TOTAL))
    citus.run(f"{TABLES}{ROWS}{DISTRIBUTE[-1]}")
    citus.run(plain)
    citus.run("SET citus.enable_unsafe_triggers = on")
    # Citus would take the tables that refer to a new reference table into its metadata too.
    with pytest.raises(psycopg.Error, match="depends on an extension"):
        citus.run(DISTRIBUTE[0])
    citus.run(add(1, 5))
    assert citus.value("SELECT sum(total) FROM invoice") == 5
    citus.unload()
    citus.run("ALTER TABLE line DROP CONSTRAINT line_product_id_fkey")
    for statement in DISTRIBUTE:
        citus.run(statement)
    forced = f"SET citus.enable_unsafe_triggers = on;\n{plain}"
    assert "depends on an extension" in psql(citus_bin(), citus.conn, forced).stderr
    assert objects_on_each_node(citus) == [0, 0, 0]


@pytest.mark.parametrize(
    "change",
    [
        "undistribute_table('line', cascade_via_foreign_keys => true)",
        "undistribute_table('unit')",
        "update_distributed_table_colocation('note', colocate_with => 'none')",
    ],
)
def test_writes_stop_once_a_table_is_distributed_otherwise(citus, change):
    set_up(citus, TOTAL)
    citus.run("CREATE TABLE unit (name text); SELECT create_reference_table('unit')")
    citus.run("CREATE TABLE note (tenant int)")
    citus.run("SELECT create_distributed_table('note', 'tenant', colocate_with => 'line')")
    rules = [
        PRICE,
        TOTAL,
        rule("unit", "u", check="name != 'kg'"),
        rule("note", "n", check="tenant > 0"),
    ]
    citus.load(*rules)
    citus.run(add(1, 0, product=1))
    citus.run(f"SELECT {change}")
    writes = ["UPDATE product SET price = 3", "INSERT INTO unit VALUES ('kg')", "TRUNCATE line"]
    for write in writes:
        with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="redistributed"):
            citus.run(write)
    assert drift(citus.conn, "rules", definition(*rules))
    citus.load(PRICE, TOTAL)
    citus.run(writes[0])
    assert citus.value("SELECT sum(total) FROM invoice") == 3


def test_a_worker_without_metadata_is_noticed(citus):
    set_up(citus, PRICE)
    worker = address(citus.cluster.workers[0])
    citus.admin.execute("SELECT stop_metadata_sync_to_node(%s, %s, false)", worker)
    try:
        (line,) = drift(citus.conn, "rules", definition(PRICE))
    finally:
        citus.admin.execute("SELECT start_metadata_sync_to_node(%s, %s)", worker)
    assert "gets no metadata" in line
    assert drift(citus.conn, "rules", definition(PRICE)) == []


def test_a_link_across_shards_is_refused(citus):
    set_up(citus, TOTAL)
    with pytest.raises(RuleSetError, match="leaves out the distribution column"):
        citus.load(rule("invoice", "unique", check="count(//invoice[no = current()/no]) <= 1"))


def test_the_extension_serves_local_tables(citus):
    set_up(citus, TOTAL)
    admin, notices = citus.admin, []
    admin.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    before = objects_on_each_node(citus)
    admin.execute(install_script())
    try:
        admin.execute("CREATE TABLE box (id int PRIMARY KEY, n int)")
        admin.execute(
            "CREATE TABLE item (box_id int REFERENCES box); CREATE INDEX ON item (box_id)"
        )
        load = "INSERT INTO srml.rulesets (name, xsd) VALUES (%s, %s)"
        count = rule("box", "n", target="n", value="count(item)", mode="correct")
        admin.execute(load, ("local", rule_file(count)))
        admin.execute("INSERT INTO box VALUES (1); INSERT INTO item VALUES (1), (1)")
        admin.execute("ALTER TABLE box ALTER n TYPE bigint; INSERT INTO item VALUES (1)")
        assert admin.execute("SELECT n FROM box").fetchall() == [(3,)]
        assert (notices, objects_on_each_node(citus)[1:]) == ([], before[1:])
        assert admin.execute("SHOW citus.enable_ddl_propagation").fetchone() == ("on",)
        with pytest.raises(psycopg.errors.InvalidParameterValue, match="srml-pg compile"):
            admin.execute(load, ("sharded", rule_file(CAP)))
        with pytest.raises(psycopg.Error, match="not supported for distributed tables"):
            admin.execute(
                "SET citus.enable_unsafe_triggers = on; SELECT create_reference_table('box')"
            )
        citus.run("ALTER TABLE line ADD note text")
        citus.load(TOTAL, CAP)
        assert names(citus.refused(add(1, 2000))) == ["cap"]
    finally:
        admin.execute(uninstall_script(force=True))


def test_columns_that_change_names_with_each_other_stop_writes(citus):
    set_up(citus, rule("customer", "within", check="balance + sum(invoice/total) <= credit"))
    citus.run("UPDATE customer SET balance = 1")
    for old, new in (("balance", "spare"), ("credit", "balance"), ("spare", "credit")):
        citus.run(f"ALTER TABLE customer RENAME {old} TO {new}")
    with pytest.raises(psycopg.errors.ObjectNotInPrerequisiteState, match="column balance"):
        citus.run("UPDATE invoice SET total = 1 WHERE tenant = 1")
