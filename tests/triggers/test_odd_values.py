"""Settings, types and passing values that once changed what a rule computed."""

import pytest

from srml_pg.errors import RuleSetError
from tests.forms import rule, rule_file
from tests.triggers.test_second_verdicts import correct, refused_by

AT = "'2024-02-01 03:00+00'"
WEST = "TIME ZONE 'UTC+5'"


@pytest.mark.parametrize(
    ("source", "given", "target", "value", "setting", "expected"),
    [
        ("timestamptz", AT, "date", "x", WEST, "2024-02-01"),
        ("timestamptz", AT, "bool", "x < '2024-02-01'::date", WEST, "false"),
        ("timestamptz", AT, "int", "date_part('day', x AT TIME ZONE 'UTC')", WEST, "1"),
        ("text[]", "ARRAY['a', NULL]", "text[]", "x", "array_nulls = off", "{a,NULL}"),
        ("point", "point(1.25, 2)", "text", "x::text", "extra_float_digits = -14", "(1.25,2)"),
        ("text", "'a'", "text", "quote_ident(x)", "quote_all_identifiers = on", "a"),
        ("int", "3", "text", "x::bit(4)::text", "jit = off", "0011"),
    ],
)
@pytest.mark.parametrize("site", ["python", "extension18", "compiled18"], indirect=True)
def test_a_value_is_the_same_for_any_writer(site, source, given, target, value, setting, expected):
    site.run(f"CREATE TABLE t (x {source}, y {target})")
    site.load(correct("t", "y", value))
    site.connect().execute(f"SET {setting}; INSERT INTO t VALUES ({given})")
    assert site.value("SELECT y::text FROM t") == expected


@pytest.fixture
def sales(site):
    site.run("""
        CREATE TABLE sale (id int PRIMARY KEY, fees int, gross int, rebate int);
        CREATE TABLE line (sale_id int REFERENCES sale, amount int, fee int);
        INSERT INTO sale VALUES (1, 0, 0, 80), (2, 0, 0, 80);
        INSERT INTO line VALUES (1, 100, 0), (2, 100, 0)""")
    return site


FEES = correct("sale", "fees", "sum(line/fee)")


@pytest.mark.parametrize("which", ["sale_id = 1", "true"])
@pytest.mark.parametrize("read", ["fees", "gross"])
def test_a_correction_is_computed_after_those_that_it_reads(sales, which, read):
    capped = correct("sale", "rebate", f"least(rebate, {read} + sum(line/amount))")
    rules = capped, FEES, correct("sale", "gross", "fees + 0")
    write = f"UPDATE line SET amount = 0, fee = 100 WHERE {which}"
    if not sales.compiled:
        store = "INSERT INTO srml.rulesets (name, xsd, enforcement) VALUES ('trial', %s, 'warn')"
        with sales.conn.transaction(force_rollback=True):
            sales.run(store, [rule_file(*rules)])
            sales.run(write)
            assert set(sales.rows("SELECT rule FROM srml.log")) == {("fees",), ("gross",)}
    sales.load(*rules)
    sales.run(write)
    assert sales.rows("SELECT fees, rebate FROM sale WHERE id = 1") == [(100, 80)]
    sales.run(f"UPDATE line SET amount = -30 WHERE {which}")
    assert sales.rows("SELECT fees, rebate FROM sale WHERE id = 1") == [(100, 70)]


def test_other_totals_of_a_row_are_stored_together(sales):
    sales.run("""ALTER TABLE sale ADD net int DEFAULT 100;
                 UPDATE sale SET gross = 100; ALTER TABLE sale ADD CHECK (gross >= net)""")
    net = correct("sale", "net", "sum(line/amount)")
    sales.load(FEES, net, correct("sale", "gross", "fees + sum(line/amount)"))
    sales.run("INSERT INTO line VALUES (1, 50, 0)")
    assert sales.rows("SELECT net, gross FROM sale WHERE id = 1") == [(150, 150)]


def test_chained_totals_climb_a_tree_together(site):
    site.run("""CREATE TABLE node (id int PRIMARY KEY, up int REFERENCES node, own int DEFAULT 0,
                                   a int DEFAULT 0, b int DEFAULT 0, c int DEFAULT 0);
                INSERT INTO node SELECT n, nullif(n - 1, 0) FROM generate_series(1, 10) n""")
    chain = zip("abc", ["own", "a", "b"], strict=True)
    site.load(*(correct("node", to, f"{of} + sum(node/{to})") for to, of in chain))
    with site.conn.transaction():
        site.run("UPDATE node SET own = 1 WHERE id = 10")
        assert site.value("SELECT pg_stat_get_xact_tuples_updated('node'::regclass)") <= 31
    assert site.rows("SELECT a, b, c FROM node WHERE id = 1") == [(1, 10, 55)]


def test_a_list_of_rows_without_a_key_follows_their_order_or_is_refused(sales):
    sales.run("ALTER TABLE sale ADD listed text; ALTER TABLE line ADD took interval")
    sales.load(rule("sale", "quick", check="sum(line/took) < '1 day' or stddev(line/fee) < 5"))
    listed = correct("sale", "listed", "string_agg(line/string(amount), ',')")
    if sales.compiled:
        with pytest.raises(RuleSetError, match="order of rows that have no key"):
            sales.load(listed)
        return
    sales.load(listed)
    sales.run("INSERT INTO line VALUES (1, 7); UPDATE line SET fee = 1 WHERE amount = 100")
    assert sales.value("SELECT listed FROM sale WHERE id = 1") == "7,100"


def test_so_does_the_greatest_of_equal_values_that_are_spelled_apart(sales):
    sales.run("ALTER TABLE sale ADD longest interval; ALTER TABLE line ADD took interval")
    longest = correct("sale", "longest", "max(line/took)")
    if sales.compiled:
        with pytest.raises(RuleSetError, match="order of rows that have no key"):
            sales.load(longest)
        return
    sales.load(longest)
    sales.run("INSERT INTO line VALUES (1, 1, 0, '1 day'), (1, 2, 0, '24 hours')")
    sales.run("UPDATE line SET fee = 1 WHERE amount = 1")
    assert sales.violations() == []


@pytest.mark.parametrize("site", ["extension", "compiled"], indirect=True)
def test_trailing_blanks_are_a_change_where_a_rule_can_count_them(sales):
    sales.run("ALTER TABLE line ADD code bpchar DEFAULT 'a'")
    sales.load(rule("sale", "short", check="sum(line/octet_length(code)) <= 3"))
    assert refused_by(sales, "UPDATE line SET code = 'a     '") == "short"


def test_a_child_is_found_as_its_foreign_key_finds_a_float(site):
    site.run("""CREATE TABLE dose (mg float4 PRIMARY KEY); INSERT INTO dose VALUES (0.1);
                CREATE TABLE pill (mg numeric REFERENCES dose)""")
    site.load(rule("dose", "single", check="count(pill) <= 1"))
    assert refused_by(site, "INSERT INTO pill VALUES (0.1), (0.1)") == "single"


@pytest.mark.parametrize("on", [{}, {"on": "insert"}])
def test_a_composite_value_is_copied_from_a_parent(site, on):
    site.run("""CREATE TYPE size AS (w int, h int);
                CREATE TABLE model (id int PRIMARY KEY, size size);
                CREATE TABLE frame (id int PRIMARY KEY, model_id int REFERENCES model, size size);
                INSERT INTO model VALUES (1, '(3,4)')""")
    site.load(correct("frame", "size", "../size", **on))
    site.run("INSERT INTO frame VALUES (1, 1)")
    assert site.value("SELECT size::text FROM frame") == "(3,4)"
