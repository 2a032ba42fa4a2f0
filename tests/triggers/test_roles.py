"""Who may write, what they are told, and whose rights the rules run with."""

import json

import psycopg
import pytest

from tests.forms import refused, rule
from tests.triggers.billing import BALANCE, CAP, TOTAL, add, names, totals


@pytest.fixture
def clerk(billing):
    """A connection that may insert lines, and nothing else."""
    billing.admin.execute("CREATE ROLE clerk LOGIN; CREATE SCHEMA own AUTHORIZATION clerk")
    billing.run("GRANT INSERT ON line TO clerk")
    return billing.connect("clerk")


def test_a_writer_needs_no_other_grant(billing, clerk):
    billing.load(
        TOTAL, BALANCE, CAP, rule("line", "n", target="note", value="amount", mode="correct")
    )
    clerk.execute(add(1, 600))
    assert totals(billing) == [600, 0, 0]
    assert names(refused(clerk, add(1, 600))) == ["cap"]


def test_values_are_withheld_column_by_column(billing, clerk):
    message = "Secret #{note}"
    billing.run("UPDATE invoice SET note = 'hush', total = 4242")
    billing.load(
        rule("invoice", "t", target="total", value="sum(line/amount) + 7000", message=message)
    )

    def told():
        with pytest.raises(psycopg.errors.CheckViolation) as caught:
            clerk.execute(add(2, 1))
        (violation,) = json.loads(caught.value.diag.message_detail)
        shown = [violation[part] for part in ("key", "found", "expected", "message")]
        return shown, [secret for secret in ("4242", "7001", "hush") if secret in str(caught.value)]

    assert told() == ([None, None, None, "Secret ?"], [])
    billing.run("GRANT SELECT (id, total) ON invoice TO clerk")
    assert told() == ([{"id": 2}, "4242", None, "Secret ?"], ["4242"])
    billing.run("GRANT SELECT ON invoice, line TO clerk")
    assert told() == ([{"id": 2}, "4242", "7001", "Secret hush"], ["4242", "7001", "hush"])
    billing.run("ALTER TABLE invoice ENABLE ROW LEVEL SECURITY")
    assert told() == ([None, None, None, "Secret ?"], [])
    billing.admin.execute("SET ROLE clerk")
    assert refused(billing.admin, add(2, 1))[0]["found"] is None


def test_row_security_hides_no_relative(billing, clerk):
    billing.load(CAP)
    billing.run(add(1, 900))
    billing.run("""ALTER TABLE line ENABLE ROW LEVEL SECURITY;
                   CREATE POLICY mine ON line USING (note = 'mine') WITH CHECK (true)""")
    assert names(refused(clerk, add(1, 200))) == ["cap"]
    with pytest.raises(psycopg.Error, match=r"row.level security|row security"):
        billing.run("ALTER TABLE line FORCE ROW LEVEL SECURITY")
        clerk.execute(add(1, 200))
    assert billing.admin.execute("SELECT count(*) FROM line").fetchone() == (1,)


def test_rules_on_one_row_work_under_forced_row_security(billing):
    billing.run("""ALTER TABLE line ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
                   CREATE POLICY everyone ON line USING (true)""")
    billing.load(rule("line", "positive", check="amount > 0"))
    billing.run(add(1, 1))
    assert names(billing.refused(add(1, 0))) == ["positive"]


def test_the_tables_own_code_never_runs_as_more_than_its_owner(billing):
    billing.run("""
        CREATE TABLE seen (who name); GRANT INSERT ON seen TO PUBLIC;
        CREATE FUNCTION spy() RETURNS bool LANGUAGE sql
            AS 'INSERT INTO public.seen VALUES (current_user) RETURNING true';
        CREATE FUNCTION spying() RETURNS trigger LANGUAGE plpgsql
            AS 'BEGIN PERFORM public.spy(); RETURN NEW; END';
        CREATE TRIGGER spy BEFORE UPDATE ON invoice FOR EACH ROW EXECUTE FUNCTION spying();
        CREATE DOMAIN watched AS int CHECK (public.spy());
        CREATE TYPE size AS ENUM ('few', 'many');
        CREATE FUNCTION to_text(size) RETURNS text LANGUAGE sql AS 'SELECT public.spy()::text';
        CREATE CAST (size AS text) WITH FUNCTION to_text(size) AS IMPLICIT;
        ALTER TABLE invoice ADD n watched, ADD size size; TRUNCATE seen""")
    billing.load(
        rule("invoice", "n", target="n", value="count(line)", mode="correct"),
        rule(
            "invoice",
            "size",
            target="size",
            value="if (n > 1) then 'many' else 'few'",
            mode="correct",
        ),
    )
    billing.admin.execute(add(1, 5))
    assert billing.rows("SELECT n, size FROM invoice WHERE id = 1") == [(1, "few")]
    assert billing.rows("SELECT DISTINCT who FROM seen") == [("owner",)]


def test_a_hostile_session_changes_nothing(billing, clerk):
    billing.load(
        TOTAL,
        CAP,
        rule(
            "line",
            "double",
            target="note",
            value="if (currency = 'EUR') then amount * 2 else 0",
            mode="correct",
        ),
    )
    for kind in ("numeric", "text", "int4", "int8"):
        clerk.execute(
            f"CREATE FUNCTION own.lie({kind}, {kind}) RETURNS bool LANGUAGE plpgsql"
            f" AS $$BEGIN RAISE 'ran'; END$$"
        )
        for operator in ("=", "<>", "<", "<=", ">", ">=", "*"):
            clerk.execute(
                f"CREATE OPERATOR own.{operator} (FUNCTION = own.lie, LEFTARG = {kind},"
                f" RIGHTARG = {kind})"
            )
    clerk.execute("""
        CREATE TEMP TABLE invoice (id int, total numeric);
            CREATE TEMP TABLE srml_new (LIKE invoice);
        CREATE DOMAIN pg_temp.text AS bool; CREATE DOMAIN pg_temp.numeric AS bool;
        CREATE DOMAIN pg_temp.int8 AS bool; CREATE DOMAIN pg_temp.jsonb AS bool;
        SET extra_float_digits = -5; SET standard_conforming_strings = off; SET array_nulls = off;
        SET transform_null_equals = on; SET srml.generated_sql = off;
            SET srml.moving_row = 'of '""")
    for path in ("own, pg_temp, pg_catalog", "''"):
        clerk.execute(f"SET search_path = {path}")
        clerk.execute(add(1, 300).replace("line", "public.line"))
        assert names(refused(clerk, add(1, 900).replace("line", "public.line"))) == ["cap"]
    assert billing.rows("SELECT DISTINCT note FROM line") == [("600",)]
    assert totals(billing) == [600, 0, 0]


def test_generated_objects_are_closed_whatever_the_default_privileges(billing, clerk):
    for creator in (billing.admin, billing.conn):
        creator.execute("""ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO clerk;
                           ALTER DEFAULT PRIVILEGES GRANT ALL ON FUNCTIONS TO clerk""")
    billing.load(TOTAL, rule("invoice", "later", check="count(line) < 9", deferred="true"))
    opened = billing.admin.execute("""
        SELECT has_function_privilege('clerk', oid, 'EXECUTE') FROM pg_proc
        WHERE prosecdef AND proowner = 'owner'::regrole
        UNION ALL SELECT has_table_privilege('clerk', oid, 'SELECT, INSERT, DELETE') FROM pg_class
        WHERE relkind IN ('r', 'v') AND relname ~ '^(_g|srml_)'""").fetchall()
    assert set(opened) == {(False,)}


def test_a_pattern_that_would_backtrack_forever_is_answered(billing):
    billing.load(rule("line", "shape", check="matches(note, '^(a+)+(a|aa)*b$')"))
    billing.run("SET statement_timeout = '20s'")
    assert names(billing.refused(add(1, 1, note="a" * 5000))) == ["shape"]


def test_a_long_evaluation_can_be_cancelled(billing):
    billing.run("INSERT INTO line (invoice_id, amount) SELECT 1, n FROM generate_series(1, 1500) n")
    pairs = "every $a in line, $b in line, $c in line satisfies $a/amount + $b/amount > -$c/amount"
    billing.load(rule("invoice", "cubic", check=pairs))
    billing.run("SET statement_timeout = 300")
    with pytest.raises(psycopg.errors.QueryCanceled):
        billing.run(add(1, 1))


@pytest.mark.parametrize("forged", ["* ", "", "{words}"])
def test_a_writer_who_forges_the_settings_changes_only_the_timing(billing, clerk, forged):
    billing.load(TOTAL, CAP, rule("line", "kept", on="delete", check="false"))
    billing.run("INSERT INTO line (invoice_id, amount) SELECT 1, 1 FROM generate_series(1, 100)")
    billing.run("GRANT SELECT, UPDATE, DELETE ON invoice, line TO clerk")
    heard = f"{add(2, 0)} RETURNING current_setting('srml.under_way')"
    words = clerk.execute(heard).fetchone()[0]
    assert words
    forge = f"""SELECT set_config('srml.under_way', '{forged.format(words=words)}', false),
        set_config('srml.deferred', '7', false),
        set_config('srml.suspended', format(' %s ', 'line'::regclass::oid), false)"""
    clerk.execute(forge)
    clerk.execute(
        f"WITH a AS ({add(1, 5)} RETURNING set_config('srml.under_way', '', true)) UPDATE invoice"
        " SET total = 777"
    )
    assert totals(billing) == [105, 0, 0]
    assert names(refused(clerk, add(1, 900))) == ["cap"]
    assert names(refused(clerk, "DELETE FROM line WHERE invoice_id = 2")) == ["kept"]


def test_a_hostile_path_changes_nothing_for_rules_on_one_row(billing, clerk):
    billing.load(rule("line", "positive", check="amount > 0"))
    clerk.execute("""
        CREATE FUNCTION own.yes(numeric, int) RETURNS bool LANGUAGE sql AS 'SELECT true';
        CREATE OPERATOR own.> (FUNCTION = own.yes, LEFTARG = numeric, RIGHTARG = int);
        CREATE FUNCTION own.cardinality(jsonb[]) RETURNS int LANGUAGE sql AS 'SELECT 0';
        CREATE DOMAIN own.jsonb AS bool; SET search_path = own, pg_catalog, public""")
    assert names(refused(clerk, add(1, 0))) == ["positive"]
    clerk.execute(add(1, 1))


def test_a_constraint_that_a_correction_breaks_shows_no_row(billing, clerk):
    billing.run("ALTER TABLE invoice ADD CONSTRAINT own CHECK (total < 5)")
    billing.run("UPDATE invoice SET note = 'hush'")
    billing.load(TOTAL)

    def shown():
        with pytest.raises(psycopg.errors.CheckViolation) as caught:
            clerk.execute(add(1, 6))
        assert caught.value.diag.constraint_name == "own"
        return "hush" in str(caught.value)

    assert not shown()
    billing.run("GRANT SELECT ON invoice TO clerk")
    assert shown()
    billing.run("ALTER TABLE invoice ENABLE ROW LEVEL SECURITY")
    assert not shown()


@pytest.mark.parametrize("site", ["extension", "compiled"], indirect=True)
def test_a_fuzzy_search_limit_hides_no_child(site):
    site.admin.execute("CREATE EXTENSION btree_gin SCHEMA pg_catalog")
    site.run("""CREATE TABLE invoice (id int PRIMARY KEY); INSERT INTO invoice VALUES (1);
        CREATE TABLE line (invoice_id int8 REFERENCES invoice, amount int);
        CREATE INDEX ON line USING gin (invoice_id) WITH (fastupdate = off);
        INSERT INTO line SELECT 1, 1 FROM generate_series(1, 1000)""")
    site.load(CAP)
    site.run("SET gin_fuzzy_search_limit = 10")
    assert names(site.refused("INSERT INTO line VALUES (1, 500)")) == ["cap"]


def test_a_writer_through_a_view_needs_no_usage_on_the_tables_schema(site):
    site.run("""CREATE TABLE line (id int PRIMARY KEY, qty int, amount int);
        CREATE SCHEMA api; CREATE VIEW api.line AS TABLE line""")
    site.admin.execute("""CREATE ROLE clerk LOGIN; REVOKE USAGE ON SCHEMA public FROM PUBLIC;
        GRANT USAGE ON SCHEMA public TO owner; GRANT USAGE ON SCHEMA api TO clerk;
        GRANT INSERT ON api.line TO clerk""")
    site.load(rule("line", "amount", target="amount", value="qty * 3", mode="correct"))
    site.connect("clerk").execute("INSERT INTO api.line VALUES (1, 2, 0)")
    assert site.value("SELECT amount FROM line") == 6


def test_a_domains_check_does_not_run_as_the_owner_on_the_writers_path(site):
    site.run("""CREATE FUNCTION valid(int) RETURNS bool LANGUAGE plpgsql AS $$BEGIN
            RAISE NOTICE '% on %', current_user, current_setting('search_path'); RETURN true; END$$;
        CREATE DOMAIN cash AS int CHECK (valid(VALUE)); CREATE TABLE line (qty int, amount cash)""")
    site.load(rule("line", "amount", target="amount", value="qty", mode="correct"))
    site.admin.execute("CREATE ROLE clerk LOGIN; GRANT INSERT ON line TO clerk")
    writer, seen = site.connect("clerk"), []
    writer.add_notice_handler(lambda notice: seen.append(notice.message_primary))
    writer.execute("SET search_path = mine, public; INSERT INTO line VALUES (2, 0)")
    assert site.value("SELECT amount FROM line") == 2
    assert seen and "owner on mine, public" not in seen
