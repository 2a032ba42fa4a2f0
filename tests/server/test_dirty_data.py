"""violations, repair and corrected, on rows that were stored before their rules."""

from decimal import Decimal

import pytest

from tests.desk import ALL, AMOUNT, BALANCE, POSITIVE, TOTAL, line, xsd
from tests.forms import rule

MODES = ["enforce", "warn", "off"]
VIOLATIONS, REPAIR = "violations('rules')", "repair('rules')"
EVERYTHING = "SELECT (SELECT json_agg(c ORDER BY id) FROM customer c), json_agg(l) FROM line l"


@pytest.fixture
def dirty(billing):
    billing.run("; ".join([line(1, 1, 2, 10, 99), line(2, 1, 1, 5), line(3, 2, 1, 7, 7)]))
    return billing


@pytest.mark.parametrize("mode", MODES)
def test_violations_lists_every_invariant_that_is_broken(dirty, mode):
    types = """<element name="line"><complexType><attribute name="qty"><simpleType>
        <restriction base="int"><maxInclusive value="1"/></restriction>
        </simpleType></attribute></complexType></element>"""
    never = rule("line", "never", on="update", check="false()")
    dirty.load(xsd(types, rules=[*ALL, never]), enforcement=mode)
    assert dirty.scan(VIOLATIONS) == [
        ("amount", 1, "99", "20"),
        ("amount", 2, None, "5"),
        ("total", 1, "0", "99"),
        ("total", 2, "0", "7"),
        ("xsd:line/qty", 1, "2", None),
    ]


@pytest.mark.parametrize("sql", ["on", "off"])
@pytest.mark.parametrize("mode", MODES)
def test_repair_reports_each_change_of_a_cascade_once(dirty, mode, sql):
    dirty.run(f"SET srml.generated_sql = {sql}")
    dirty.load(*reversed(ALL), enforcement=mode)
    changes = [
        ("amount", 1, "99", "20"),
        ("amount", 2, None, "5"),
        ("balance", 1, "0", "32"),
        ("total", 1, "0", "25"),
        ("total", 2, "0", "7"),
    ]
    before = dirty.rows(EVERYTHING)
    assert dirty.scan("repair('rules', dry_run => true)") == changes
    assert dirty.rows(EVERYTHING) == before
    assert dirty.scan(REPAIR) == changes
    assert dirty.scan(VIOLATIONS) == dirty.scan(REPAIR) == []


def test_repair_words_each_change_as_the_rule_does(dirty):
    message = "Invoice #{id} says #{total}"
    dirty.load(
        rule("invoice", "t", target="total", value="count(line)", mode="correct", message=message)
    )
    messages = dirty.column("SELECT message FROM srml.repair('rules') ORDER BY 1")
    assert messages == ["Invoice 1 says 0", "Invoice 2 says 0"]


@pytest.mark.parametrize(
    "obstacle",
    [
        rule("line", "small", check="amount < 1000"),
        rule("line", "small", check="amount < 1000", deferred="true"),
        rule("invoice", "small", check="every $l in line satisfies not($l/amount > 999)"),
        "ALTER TABLE line ADD CHECK (amount < 1000)",
        "RAISE 'too dear'",
        "RETURN NULL",
        "NEW.amount := NULL",
    ],
    ids=["rule", "deferred", "parent", "check", "raise", "skip", "override"],
)
def test_a_row_that_cannot_be_corrected_does_not_stop_the_rest(billing, obstacle):
    billing.run("INSERT INTO line SELECT n, 1, 1, n FROM generate_series(1, 9) n")
    billing.run("UPDATE line SET price = 5000 WHERE id IN (3, 8)")
    is_rule = obstacle.startswith("<")
    if obstacle.startswith("ALTER"):
        billing.run(obstacle)
    elif not is_rule:
        billing.run(f"""
            CREATE FUNCTION own() RETURNS trigger LANGUAGE plpgsql
            AS $$BEGIN IF NEW.amount > 999 THEN {obstacle}; END IF; RETURN NEW; END$$;
            CREATE TRIGGER "~~last" BEFORE UPDATE ON line FOR EACH ROW EXECUTE FUNCTION own()""")
    billing.load(AMOUNT, *[obstacle] * is_rule)
    assert [id for _, id, _, _ in billing.scan(REPAIR)] == [1, 2, 4, 5, 6, 7, 9]
    (warning,) = billing.notices
    assert warning.startswith("WARNING: rows of public.line that could not be corrected: 2 ")
    assert billing.column("SELECT id FROM line WHERE amount IS NULL ORDER BY 1") == [3, 8]


def test_rules_stay_deferred_after_a_repair(dirty):
    dirty.load(AMOUNT, rule("invoice", "filled", check="exists(line)", deferred="true"))
    with dirty.conn.transaction():
        assert len(dirty.scan(REPAIR)) == 2
        dirty.run("INSERT INTO invoice VALUES (9)")
        dirty.run(line(9, 9))


@pytest.mark.parametrize("mode", ["enforce", "off"])
def test_repair_on_keyless_partitioned_and_composite_tables(desk, mode):
    desk.run("""
        CREATE TABLE box (site text, n int, total int, PRIMARY KEY (site, n)) PARTITION BY LIST (n);
        CREATE TABLE box_1 PARTITION OF box FOR VALUES IN (1);
        CREATE TABLE box_2 PARTITION OF box DEFAULT;
        CREATE TABLE thing (site text, n int, a int, b int, FOREIGN KEY (site, n) REFERENCES box)
            PARTITION BY LIST (b);
        CREATE TABLE thing_0 PARTITION OF thing FOR VALUES IN (0);
        CREATE TABLE thing_1 PARTITION OF thing DEFAULT;
        INSERT INTO box VALUES ('x', 1, 0), ('x', 2, 0), ('y', 2, 0);
        INSERT INTO thing VALUES ('x', 1, 1, 0), ('x', 1, 1, 0), ('x', 2, 4, 8), ('x', 2, 5, 1)""")
    desk.load(
        rule("thing", "b", target="b", value="a * 2", mode="correct"),
        rule("box", "total", target="total", value="sum(thing/b)", mode="correct"),
        enforcement=mode,
    )
    assert desk.scan(REPAIR) == [
        ("b", "0", "2"),
        ("b", "0", "2"),
        ("b", "1", "10"),
        ("total", 1, "x", "0", "4"),
        ("total", 2, "x", "0", "18"),
    ]
    assert desk.scan(VIOLATIONS) == []


def test_repair_of_keys_json_and_generated_columns(desk):
    desk.run("""
        CREATE TABLE shelf (id int PRIMARY KEY, size int); INSERT INTO shelf VALUES (1, 5);
        CREATE TABLE tag (code text PRIMARY KEY, shelf_id int REFERENCES shelf, size int, doc jsonb,
                          twice int GENERATED ALWAYS AS (size * 2) STORED, bounds int[]);
        INSERT INTO tag VALUES ('a', 1, 0, NULL, DEFAULT, '[2:3]={1,2}')""")
    desk.load(
        rule("tag", "code", target="code", value="upper-case(code)", mode="correct"),
        rule("tag", "size", target="size", value="../size", mode="correct"),
        rule("tag", "doc", target="doc", value="concat('[', twice, ']')", mode="correct"),
        enforcement="off",
    )
    assert {rule for rule, *_ in desk.scan(REPAIR)} == {"code", "size", "doc"}
    stored = desk.rows("SELECT code, size, doc, bounds::text FROM tag")
    assert stored == [("A", 5, [10], "[2:3]={1,2}")]


def test_repair_climbs_a_tree_and_refuses_a_circle(desk):
    desk.run("""CREATE TABLE part (id int PRIMARY KEY, whole int REFERENCES part, total numeric);
                INSERT INTO part SELECT n, nullif(n - 1, 0), 0 FROM generate_series(1, 20) n""")
    total = rule("part", "total", target="total", value="1 + sum(part/total)", mode="correct")
    desk.load(total, enforcement="off")
    assert ("total", 1, "0", "20") in desk.scan("repair('rules', true)")
    desk.run("DELETE FROM part WHERE id > 2; UPDATE part SET whole = 3 - id, total = 2 - id")
    assert "never settle" in desk.error("23514", f"SELECT srml.{REPAIR}")


@pytest.mark.parametrize("mode", ["enforce", "off"])
def test_repair_waits_for_a_writer_and_keeps_its_values(dirty, mode):
    dirty.load(AMOUNT, TOTAL, BALANCE, enforcement=mode)
    writer = dirty.another()
    writer.run("BEGIN; UPDATE line SET qty = 7, note = 'mine' WHERE id = 1")
    repairing = dirty.start(f"SELECT count(*) FROM srml.{REPAIR}", writer)
    writer.run("COMMIT")
    assert repairing.result()[0][0] > 0
    assert dirty.rows("SELECT amount, note FROM line WHERE id = 1") == [(70, "mine")]
    assert dirty.scan(VIOLATIONS) == []


def test_repair_ends_although_bad_rows_keep_coming(dirty):
    dirty.run("""
        CREATE FUNCTION more() RETURNS trigger LANGUAGE plpgsql
        AS 'BEGIN INSERT INTO invoice SELECT max(id) + 1, 1, 5 FROM invoice; RETURN NULL; END';
        CREATE TRIGGER more AFTER UPDATE ON invoice EXECUTE FUNCTION more()""")
    dirty.load(TOTAL, enforcement="off")
    assert ("total", 1, "0", "99") in dirty.scan(REPAIR)


def test_repair_locks_only_the_rows_that_it_changes(dirty):
    dirty.run("SET srml.generated_sql = off; SET lock_timeout = '5s'")
    dirty.load(AMOUNT)
    dirty.another().run("BEGIN; SELECT FROM line WHERE id = 3 FOR UPDATE")
    assert len(dirty.scan(REPAIR)) == 2


def test_scans_hold_a_bounded_number_of_rows(billing):
    billing.run("""INSERT INTO invoice (id) SELECT generate_series(4, 40);
                   ALTER TABLE line DISABLE TRIGGER ALL;
                   INSERT INTO line SELECT n, n % 40 + 1, 1, 1, 1
                   FROM generate_series(1, 4000) n""")
    billing.load(TOTAL, rule("line", "same", check="qty = 2"), enforcement="off")
    billing.run(f"""DO LANGUAGE plpython3u $$
from unittest.mock import patch
from srml_pg.rows import evaluator
from srml_pg.rows import minidom

sizes, load = [], minidom.MiniDom.load
def watched(dom, hop, rows):
    load(dom, hop, rows)
    sizes.append(len(dom._known))
with (patch.object(minidom, "MAX_ROWS", 500), patch.object(evaluator, "MAX_ROWS", 500),
      patch.object(minidom.MiniDom, "load", watched)):
    found = [plpy.execute("SELECT count(*) FROM srml." + call)[0]["count"]
             for call in ("{VIOLATIONS}", "{REPAIR}")]
plpy.notice(found, detail=str(max(sizes) < 600))$$""")
    assert billing.notices == ["NOTICE: [4040, 40] True"]


@pytest.mark.parametrize("before", [None, "warn", "off"])
def test_an_uncommitted_write_cannot_slip_past_both_triggers_and_scan(billing, before):
    billing.run("SELECT srml.add_rule('rules', 'sane', 'invoice', assert => 'id > 0')")
    if before:
        billing.load(POSITIVE, enforcement=before)
    writer = billing.another()
    writer.run(f"BEGIN; {line(1, qty=0)}")
    add = (
        "SELECT srml.add_rule('rules', 'p', 'line', assert => 'qty > 0', enforcement => 'enforce')"
    )
    loading = billing.start(add, writer)
    writer.run("COMMIT")
    loading.result()
    assert ("p", 1, None, None) in billing.scan(VIOLATIONS)


def test_a_scan_in_the_loads_own_snapshot_would_miss_that_write(billing):
    billing.run(f"{line(1)}")
    writer = billing.another()
    writer.run(f"BEGIN; {line(2, qty=0)}")
    billing.run("BEGIN ISOLATION LEVEL REPEATABLE READ")
    loading = billing.start(
        "SELECT srml.add_rule('rules', 'p', 'line', assert => 'qty > 0')", writer
    )
    writer.run("COMMIT")
    loading.result()
    billing.error("40001", f"SELECT srml.{VIOLATIONS}")


@pytest.mark.parametrize("mode", ["enforce", "warn"])
def test_corrected_shows_rows_as_the_rules_would_have_them(dirty, mode):
    dirty.load(*ALL, enforcement=mode)
    lines = "SELECT (srml.corrected(l)).amount FROM line l ORDER BY id"
    assert dirty.column(lines) == [20, 5, 7]
    assert dirty.column("SELECT (srml.corrected(i)).total FROM invoice i ORDER BY id") == [99, 7, 0]
    made_up = "SELECT (srml.corrected(ROW(9, 1, 3, 0.5, 0, 'kept')::public.line)).*"
    assert dirty.rows(made_up) == [(9, 1, 3, Decimal("0.5"), Decimal("1.5"), "kept")]
    assert dirty.value("SELECT amount FROM line WHERE id = 1") == 99
    assert dirty.value("SELECT srml.corrected(NULL::public.line)") is None
    assert "b::book" in dirty.error("42809", "SELECT srml.corrected(q) FROM (SELECT 1) q")


def test_corrected_on_partitions_json_and_siblings(desk):
    desk.run("""
        CREATE TABLE box (id numeric PRIMARY KEY); INSERT INTO box VALUES (1.0);
        CREATE TABLE thing (id int PRIMARY KEY, box_id numeric REFERENCES box, doc jsonb)
            PARTITION BY HASH (id);
        CREATE TABLE thing_0 PARTITION OF thing FOR VALUES WITH (MODULUS 1, REMAINDER 0);
        INSERT INTO thing VALUES (1, 1), (2, 1.00)""")
    value = "concat('[', count(../thing), ']')"
    desk.load(rule("thing", "doc", target="doc", value=value, mode="correct"))
    assert desk.column("SELECT (srml.corrected(t)).doc FROM thing_0 t") == [[2], [2]]
