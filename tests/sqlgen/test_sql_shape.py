"""What the generated SQL looks like: small, shared, qualified, or refused with a reason."""

import pytest
from agreement import TEXT
from random_rules import short_rule

from srml_pg.sqlgen.checks import correction, failures, holds
from srml_pg.sqlgen.logic import Unsupported
from srml_pg.sqlgen.qualifier import path_independent
from srml_pg.sqlgen.query import Query


def rule(bench, table="line", **parts):
    return bench.rule(table, short_rule("r", **parts))


def query(row="r", **options):
    return Query(row, text_function=TEXT, **options)


def test_a_conditional_constant_is_two_comparisons(bench):
    free = rule(bench, target="n", value="if (t = 'free') then 0 else instance-value()")
    fix = correction(free, query("NEW"))
    assert fix.needed == """(((NEW."t" = 'free') IS TRUE) AND ((NEW."n" = 0) IS NOT TRUE))"""
    assert (fix.value, fix.unsure) == ("0::numeric", None)


def test_bounded_numbers_need_no_guard(bench):
    sql = holds(rule(bench, test="i4 * i2 + 1 > i8"), query())
    assert sql == '((((r."i4"::int8 * r."i2") + 1) > r."i8") IS TRUE)'


@pytest.mark.parametrize("word", ["and", "or"])
def test_a_chain_of_conditions_grows_linearly(bench, word):
    chain = rule(bench, test=f" {word} ".join(f"n2 div i2 != {n}" for n in range(60)))
    assert len(holds(chain, query())) < 60 * 300
    bench.compare(chain)


def test_texts_past_the_evaluators_limit_fail_in_sql_too(bench):
    sql = holds(rule(bench, test="concat(t, v4, t) != ''"), query())
    rows = "(VALUES (repeat('a', 5000000), ''), (repeat('a', 5000000), 'b')) r (t, v4)"
    assert bench.fetch(f"SELECT {sql} FROM {rows}") == [True, False]


def test_a_constant_nan_is_not_cast_while_planning(bench):
    some = query()
    sql = holds(rule(bench, test="flag or parent::sale/zoned - n2 > zoned"), some)
    row = "SELECT false AS flag, 1 AS sale_id, 'NaN'::numeric AS n2, now() AS zoned"
    assert bench.fetch(f"SELECT {sql} FROM ({row}) r {some.joins}") == [False]


def test_a_sure_fault_in_a_later_instance_does_not_stop_a_correction(bench):
    instances = "".join(
        f"<rule-instance><expr><reg-eval>{text}</reg-eval></expr></rule-instance>"
        for text in ("7", "#{../n} + 1")
    )
    either = bench.rule("line", f'<rule-def name="i4" match="any">{instances}</rule-def>')
    fix = correction(either, query())
    rows = "(VALUES (0, 'NaN'::numeric), (0, 1e2000)) r (i4, n)"
    answers = bench.fetch(f"SELECT ARRAY[{fix.needed}, {fix.unsure}] FROM {rows}")
    assert answers == [[True, False], [False, True]]


def test_rules_share_a_scan(bench):
    shared = query()
    for parts in ({"target": "n", "value": "sum(line/n2)"}, {"test": "sum(line/n2) < 100"}):
        holds(rule(bench, "sale", **parts), shared)
    assert shared.joins.count("sum(") == 1


def test_scans_that_differ_in_a_text_are_not_shared(bench):
    shared = query()
    holds(rule(bench, "sale", test="count(line[t = 's1']) = count(line[t = 's3'])"), shared)
    assert shared.joins.count("count(") == 2


def test_a_refused_rule_leaves_no_joins(bench):
    shared = query()
    with pytest.raises(Unsupported):
        holds(rule(bench, "sale", test="count(line) > 0 and matches(t, v4)"), shared)
    assert shared.joins == ""


def test_relatives_come_from_the_given_relation(bench):
    some = query(relation=lambda table: f"(SELECT * FROM {table.sql} WHERE false)")
    sql = holds(rule(bench, "sale", test="empty(line) and empty(parent::shop)"), some)
    assert bench.fetch(f"SELECT bool_and({sql}) FROM public.sale r {some.joins}") == [True]


@pytest.mark.parametrize(("old", "expected"), [("o", [False, True]), (None, [False, False])])
def test_old(bench, old, expected):
    sql = holds(rule(bench, test="$old/i4 < i4", on="update"), query(old=old))
    rows = "(VALUES (1), (3)) r (i4), (VALUES (2)) o (i4)"
    assert bench.fetch(f"SELECT {sql} FROM {rows} ORDER BY r.i4") == expected


def test_only_the_nulls_that_were_read_are_named(bench):
    (failure,) = failures(rule(bench, test="if (flag) then i2 > 0 else i4 > i8"), query())
    rows = """(VALUES (1, true, NULL::int2, NULL::int4, 0::int8), (2, NULL, NULL, NULL, 0),
        (3, true, 0, NULL, 0))"""
    select = f"SELECT {failure.absent} FROM {rows} r (id, flag, i2, i4, i8) ORDER BY id"
    assert bench.fetch(select) == ["i2", "flag, i4", None]


@pytest.mark.parametrize(
    ("test", "reason"),
    [
        ("matches(t, v4)", "pattern of matches"),
        (" * ".join(["n"] * 20) + " > 0", "longer than PostgreSQL's numeric"),
        ("lower-case(" * 12 + "t" + ")" * 12, "longer than 200,000 characters"),
        ("".join(f"some $x{n} in (i2, i4, n) satisfies " for n in range(12)) + "t", "steps"),
        ("day < '9999999-01-01'", "outside PostgreSQL's range"),
    ],
)
def test_refusals_give_their_reason(bench, test, reason):
    with pytest.raises(Unsupported, match=reason):
        holds(rule(bench, test=test), query())


def test_pinning_leaves_texts_and_names_alone():
    assert path_independent(
        """(length(NEW."a + b"::text COLLATE "C") > (-1)) AND (r.x ~ E'f(\\\\'' + 1)')"""
    ) == (
        """(pg_catalog.length(NEW."a + b"::pg_catalog.text COLLATE pg_catalog."C")"""
        """ OPERATOR(pg_catalog.>) (-1)) AND (r.x OPERATOR(pg_catalog.~) E'f(\\\\'' + 1)')"""
    )


@pytest.mark.parametrize(
    "sql",
    [
        *["r.a + r.b * 2", "r.a IN (1, 2)", "r.a IS DISTINCT FROM r.b", "NULLIF(r.a, 0)", "a > 0"],
        *[
            "r.a BETWEEN 1 AND 2",
            "r.a LIKE 'x'",
            "CASE r.a WHEN 1 THEN 2 END",
            "(SELECT 1)",
            "r.a; 1",
        ],
    ],
)
def test_what_cannot_be_qualified_is_refused(sql):
    with pytest.raises(Unsupported, match="cannot qualify"):
        path_independent(sql)
