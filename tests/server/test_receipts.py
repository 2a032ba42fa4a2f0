"""A change of rules or tables generates and locks only what it affects, and misses nothing."""

import pytest

from tests.desk import raises
from tests.forms import rule

PAIRS = "abc"

LOCKED = """
SELECT DISTINCT c.relname FROM pg_locks l JOIN pg_class c ON c.oid = l.relation
WHERE l.pid = pg_backend_pid() AND c.relnamespace = 'public'::regnamespace AND c.relkind = 'r'
  AND l.mode ~ '^(Share|ShareRowExclusive|Exclusive|AccessExclusive)Lock' ORDER BY 1"""

GENERATED_FOR = """
CREATE FUNCTION generated_for(statement text) RETURNS text[] LANGUAGE plpython3u AS $$
from unittest.mock import patch
from srml_pg.server import builder
with patch.object(builder, "generate", wraps=builder.generate) as spy:
    plpy.execute(statement)
return sorted(table.name for call in spy.call_args_list for table in call.args[0].tables)
$$"""

RELOAD = "UPDATE srml.rulesets SET xsd = xsd"


def total(n, value="amount"):
    value = f"sum(item_{n}/{value})"
    return rule(f"box_{n}", f"total_{n}", target="total", value=value, mode="correct") + "\n"


@pytest.fixture
def boxes(desk):
    for n in PAIRS:
        desk.run(f"""
            CREATE TABLE box_{n} (id int PRIMARY KEY, total numeric NOT NULL DEFAULT 0);
            CREATE TABLE item_{n} (id int PRIMARY KEY, box_id int REFERENCES box_{n}, amount int);
            CREATE INDEX ON item_{n} (box_id);
            INSERT INTO box_{n} VALUES (1)""")
    desk.load(*map(total, PAIRS))
    desk.run(GENERATED_FOR)
    return desk


def effects(desk, statement):
    """The tables for which a statement generates code, and those that it closes to writers."""
    with desk.conn.transaction():
        return desk.value("SELECT generated_for(%s)", statement), desk.column(LOCKED)


def assert_enforced(desk):
    assert desk.drift() == []
    for n in PAIRS:
        desk.run(f"INSERT INTO item_{n} VALUES (1, 1, 5)")
        assert desk.value(f"SELECT total FROM box_{n}") == 5


B = ["box_b", "item_b"]


@pytest.mark.parametrize(
    ("statement", "generated", "locked"),
    [
        (RELOAD, [], []),
        ("SELECT srml._drift()", [], []),
        ("UPDATE srml.rulesets SET xsd = replace(xsd, E'\\n', E'\\n\\n')", [], []),
        ("SELECT srml.add_rule('rules', 'cap', 'box_b', assert => 'total < 9')", B, B),
        ("ALTER TABLE item_b ADD note text", B, ["item_b"]),
        ("ALTER TABLE item_b ALTER amount TYPE bigint", B, B),
    ],
)
def test_other_tables_are_left_alone(boxes, statement, generated, locked):
    assert effects(boxes, statement) == (generated, locked)
    assert effects(boxes, RELOAD) == ([], [])
    assert_enforced(boxes)


def test_dropping_a_rule_locks_only_its_tables(boxes):
    assert effects(boxes, "SELECT srml.drop_rule('rules', 'total_b')") == ([], B)
    assert boxes.triggers() == ["box_a", "box_c", "item_a", "item_c"]


def test_a_writer_of_other_tables_does_not_hold_up_a_new_rule(boxes):
    boxes.another().run("BEGIN; INSERT INTO item_a VALUES (1, 1, 5)")
    boxes.run("SET lock_timeout = '5s'")
    boxes.run("SELECT srml.add_rule('rules', 'cap', 'box_b', assert => 'total < 9')")
    assert boxes.broken("INSERT INTO item_b VALUES (1, 1, 9)") == ["cap"]


@pytest.mark.parametrize(
    "damage",
    [
        "ALTER TABLE item_b DISABLE TRIGGER USER",
        "ALTER TABLE item_b ENABLE REPLICA TRIGGER {trigger}",
        "DROP TRIGGER {trigger} ON item_b",
        "DROP FUNCTION {function} CASCADE",
        "ALTER FUNCTION {function} SECURITY INVOKER",
        "CREATE OR REPLACE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER"
        " AS 'BEGIN RETURN NULL; END'",
        "DROP TABLE {locks} CASCADE",
    ],
)
def test_a_receipt_does_not_hide_damage(boxes, damage):
    ((trigger, function, locks),) = boxes.rows("""
        SELECT quote_ident(tgname), tgfoid::regproc::text, (
            SELECT oid::regclass::text FROM pg_class WHERE relname ~ 'b_locks' AND relkind = 'r')
        FROM pg_trigger WHERE tgrelid = 'item_b'::regclass AND tgname ~ 'srml_insert'""")
    boxes.run(damage.format(trigger=trigger, function=function, locks=locks))
    assert boxes.drift()
    assert effects(boxes, RELOAD) == (B, B)
    assert_enforced(boxes)


def test_a_schema_change_gives_no_receipt_for_a_disabled_trigger(boxes):
    boxes.run("ALTER TABLE item_b DISABLE TRIGGER USER; ALTER TABLE item_b ADD note text")
    assert {problem for *_, problem in boxes.drift()} == {"disabled"}
    assert effects(boxes, RELOAD) == (B, B)
    assert_enforced(boxes)


@pytest.mark.parametrize(
    "change",
    [
        "ALTER TABLE item_b DROP CONSTRAINT item_b_box_id_fkey,"
        " ADD FOREIGN KEY (box_id) REFERENCES box_b DEFERRABLE",
        "ALTER TABLE item_b ALTER box_id SET NOT NULL",
        "CREATE UNIQUE INDEX ON item_b (box_id)",
        "ALTER TABLE box_b ALTER total SET DEFAULT 1",
    ],
)
def test_a_change_that_no_event_trigger_saw_is_generated_for(boxes, change):
    boxes.run(f"SET session_replication_role = replica; {change}; RESET session_replication_role")
    assert effects(boxes, RELOAD)[0] == B
    assert_enforced(boxes)


def test_another_engine_generates_everything(boxes):
    with boxes.conn.transaction(force_rollback=True):
        boxes.run("CREATE OR REPLACE FUNCTION srml._build() RETURNS text RETURN 'other'")
        assert len(effects(boxes, RELOAD)[0]) == 2 * len(PAIRS)


def test_a_receipt_counts_only_if_a_superuser_made_it(boxes):
    (name,) = boxes.column("SELECT proname FROM pg_proc WHERE prosrc ~ '-- \"_g\\w+_box_b_'")
    boxes.run(f"CREATE ROLE forger; ALTER FUNCTION srml.{name} OWNER TO forger")
    assert effects(boxes, RELOAD)[0] == B


def test_lost_rights_are_noticed_in_spite_of_a_receipt(boxes):
    boxes.run("CREATE ROLE packer; GRANT SELECT ON item_b TO packer")
    boxes.run("ALTER TABLE box_b OWNER TO packer; REVOKE SELECT ON item_b FROM packer")
    with raises("22023") as caught:
        boxes.run(RELOAD)
    assert "lacks the privilege to read it" in caught.text


def test_a_table_that_changes_while_a_load_waits_for_it_is_read_again(boxes):
    boxes.run("CREATE TABLE crate (id int PRIMARY KEY, weight int)")
    other = boxes.another()
    other.run("BEGIN; LOCK crate IN ROW EXCLUSIVE MODE")
    adding = "SELECT srml.add_rule('rules', 'light', 'crate', assert => 'weight < 2.5')"
    load = boxes.start(adding, other)
    other.run("ALTER TABLE crate ALTER weight TYPE numeric; COMMIT")
    assert isinstance(load.result(), list)
    boxes.run("INSERT INTO crate VALUES (1, 2.4)")
    assert boxes.broken("INSERT INTO crate VALUES (2, 2.6)") == ["light"]
    assert_enforced(boxes)
