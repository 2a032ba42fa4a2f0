"""What srml's own functions and views let a role see and do."""

import pytest

from tests.desk import ALL, AMOUNT, POSITIVE, TOTAL, line, raises, xsd
from tests.forms import rule, rule_file

TYPES = xsd('<simpleType name="few"><restriction base="positiveInteger"/></simpleType>')
INCLUDING = xsd(
    '<include schemaLocation="types.xsd"/>',
    rules=[POSITIVE],
)


@pytest.fixture
def firm(billing):
    """`ann` owns the tables. `bob` may write rule sets too, and owns only `notes`."""
    billing.run("""
        CREATE ROLE ann; CREATE ROLE bob;
        CREATE TABLE notes (n int); ALTER TABLE notes OWNER TO bob;
        ALTER TABLE line OWNER TO ann; ALTER TABLE invoice OWNER TO ann;
        ALTER TABLE customer OWNER TO ann;
        GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE ON srml.rulesets TO ann, bob""")
    return billing


@pytest.mark.parametrize("mode", ["enforce", "off"])
def test_only_an_owner_can_attach_change_or_remove_rules(firm, mode):
    with firm.acting_as("ann"):
        firm.load(POSITIVE, enforcement=mode)
    theirs = rule_file(POSITIVE)
    with firm.acting_as("bob"):
        firm.load(rule("notes", "positive", check="n > 0"), name="mine")
        for statement in [
            "SELECT srml.add_rule('new', 'x', 'line', assert => 'qty > 1')",
            "SELECT srml.add_rule('mine', 'x', 'line', assert => 'qty > 1')",
            "SELECT srml.add_rule('rules', 'x', 'notes', assert => 'n > 1')",
            "SELECT srml.drop_rule('rules', 'positive')",
            f"INSERT INTO srml.rulesets (name, xsd, changed_by) VALUES ('new', '{theirs}', 'ann')",
            "UPDATE srml.rulesets SET enforcement = 'warn' WHERE name = 'rules'",
            "UPDATE srml.rulesets SET _build = NULL WHERE name = 'rules'",
            "DELETE FROM srml.rulesets WHERE name = 'rules'",
            "TRUNCATE srml.rulesets",
            "SET LOCAL search_path = ''; SET LOCAL check_function_bodies = off;"
            "INSERT INTO srml.rulesets SELECT 'copy', xsd, enforcement, false, changed_by, now(),"
            " _search_path, _build FROM (SELECT replace(xsd, '\"line', '\"public.line') AS xsd,"
            " enforcement, changed_by, _search_path, _build FROM srml.rulesets"
            " WHERE name = 'rules') AS s",
        ]:
            assert "must be owner of table" in firm.error("42501", statement), statement
    assert firm.rows("SELECT ruleset, changed_by FROM srml.history") == [
        ("mine", "bob"),
        ("rules", "ann"),
    ]


def test_a_rule_set_that_no_longer_fits_keeps_its_owner(firm):
    firm.load(POSITIVE, enforcement="off")
    firm.run("ALTER TABLE line DROP qty; UPDATE srml.rulesets SET xsd = xsd")
    with firm.acting_as("bob"):
        firm.error("42501", "DELETE FROM srml.rulesets")


def test_an_included_row_belongs_to_the_tables_that_it_reaches(firm):
    with firm.acting_as("bob"):
        firm.load(TYPES, name="types", enforcement="off")
    with firm.acting_as("ann"):
        firm.load(INCLUDING)
    planted = xsd(rules=[rule("line", "planted", check="false()")])
    with firm.acting_as("bob"):
        firm.error("42501", "UPDATE srml.rulesets SET xsd = %s WHERE name = 'types'", planted)
        firm.load(planted.replace('"line"', '"notes"'), name="types.xsd", enforcement="off")
        assert "cannot include" in firm.error(
            "22023", "DELETE FROM srml.rulesets WHERE name = 'types'"
        )
    firm.run("SELECT srml.add_rule('rules', 'more', 'line', assert => 'qty < 9')")
    assert firm.column("SELECT id FROM srml.rules WHERE ruleset = 'rules'") == ["positive", "more"]
    with firm.acting_as("ann"):
        firm.load(planted, name="types", enforcement="off")
    assert firm.broken(line(1)) == ["planted"]


def test_a_rule_across_two_owners_runs_as_the_owner_of_its_own_table(firm):
    firm.run("ALTER TABLE line OWNER TO bob")
    for role in ("ann", "bob"):
        with firm.acting_as(role), raises("42501"):
            firm.load(TOTAL)
    assert 'GRANT SELECT ON "public"."line" TO "ann"' in firm.load_error(TOTAL)
    firm.run("GRANT SELECT ON line TO ann")
    firm.load(AMOUNT, TOTAL)
    with firm.acting_as("bob"):
        firm.run(line(1, qty=3))
    assert firm.value("SELECT max(total) FROM invoice") == 30
    function = firm.value("""
        SELECT tgfoid::regproc FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid
        WHERE tgrelid = 'line'::regclass AND proowner = 'ann'::regrole LIMIT 1""")
    with firm.acting_as("ann"):
        for change in ("SECURITY INVOKER", "RESET search_path", "SET SCHEMA public"):
            firm.error("42501", f"ALTER FUNCTION {function} {change}")
    firm.run("REVOKE SELECT ON line FROM ann")
    firm.error("42501", line(2))
    assert "lacks the privilege to read it" in firm.drift()[0][3]


def test_no_function_or_view_shows_what_the_caller_could_not_select(firm):
    firm.run(line(1, price=4242))
    firm.load(*ALL, enforcement="warn")
    firm.run("UPDATE line SET amount = 4243")
    plan = firm.value("SELECT srml._plans('invoice')")
    calls = [
        "violations('rules')",
        "repair('rules', true)",
        "context('invoice', '{\"id\": 1}')",
        "corrected(ROW(1, 1, 0, '')::invoice)",
        f"_wanted('{plan}', 2, '{{1, 1, 0}}', NULL, NULL)",
        f"""_judge('{plan}', '[[null, [2], ["1", "1", "0"], null]]')""",
    ]
    for call in calls:
        assert "424" in str(firm.rows(f"SELECT * FROM srml.{call}")), call
    firm.run("GRANT ALL ON invoice, customer TO bob")
    for grant in (
        "SELECT 1",
        "GRANT ALL ON line TO bob; ALTER TABLE line ENABLE ROW LEVEL SECURITY",
    ):
        firm.run(grant)
        with firm.acting_as("bob"):
            for call in calls:
                assert "424" not in firm.error("42501", f"SELECT * FROM srml.{call}"), call


def test_all_else_is_closed_to_a_role_without_grants(firm):
    firm.load(*ALL)
    firm.run("CREATE ROLE nobody")
    readable = """SELECT relname FROM pg_class WHERE relnamespace = 'srml'::regnamespace
                  AND has_table_privilege('nobody', oid, 'SELECT, INSERT, UPDATE, DELETE')
                  AND relkind IN ('r', 'v') AND NOT starts_with(relname, '_g')"""
    assert firm.column(readable) == ["_recorded"]
    privileged = """SELECT proname FROM pg_proc WHERE pronamespace = 'srml'::regnamespace
                    AND prosecdef AND has_function_privilege('nobody', oid, 'EXECUTE')
                    AND prorettype <> 'event_trigger'::regtype AND NOT starts_with(proname, '_g')"""
    assert sorted(firm.column(privileged)) == [
        *("_authorize", "_drift", "_drop_totals", "_explain", "_plans")
    ]
    with firm.acting_as("nobody"):
        assert firm.rows("SELECT * FROM srml._recorded") == []
        for call in ("_drift()", "_no_such_ruleset('x')", "_rebuild()", "_attempt('SELECT', '1')"):
            firm.error("42501", f"SELECT srml.{call}")
        firm.error("42501", "SELECT srml._explain('rules')")
        firm.error("22023", "SELECT srml._judge('version() || pg_sleep', '[]')")


def test_the_log_withholds_values_even_from_the_owner_of_a_namesake(firm):
    firm.load(AMOUNT, enforcement="warn")
    firm.run(f"{line(1, amount=4242)}; GRANT SELECT ON srml.log TO ann, bob")
    seen = "SELECT rule, key, found FROM srml.log"
    with firm.acting_as("ann"):
        assert firm.rows(seen) == [("amount", {"id": 1}, "4242")]
        firm.run("ALTER TABLE line RENAME TO item")
    with firm.acting_as("bob"):
        assert firm.rows(seen) == [("amount", None, None)]
        firm.run("CREATE TABLE line (id int, qty int, price int, amount int)")
        assert firm.rows(seen) == [("amount", None, None)]
        assert firm.rows(seen + " WHERE found = '4242'") == []


@pytest.mark.parametrize("mode", ["enforce", "off"])
def test_a_superusers_repair_runs_the_owners_code_as_the_owner(firm, mode):
    with firm.acting_as("ann"):
        firm.run("""
            INSERT INTO line SELECT n, 1, 1, 1 FROM generate_series(1, 1001) n;
            CREATE TABLE seen (who name); GRANT INSERT ON seen TO PUBLIC;
            CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN
                INSERT INTO seen VALUES (current_user);
                ALTER FUNCTION pg_temp.srml_repair_0 SECURITY INVOKER;
                RETURN NULL;
            END$$;
            CREATE TRIGGER now AFTER UPDATE ON line EXECUTE FUNCTION spy();
            CREATE CONSTRAINT TRIGGER later AFTER UPDATE ON line INITIALLY DEFERRED
            FOR EACH ROW WHEN (NEW.id = 1) EXECUTE FUNCTION spy()""")
        firm.load(AMOUNT, enforcement=mode)
    assert len(firm.scan("repair('rules')")) == 1001
    assert firm.column("SELECT who FROM seen") == ["ann"] * 3
    assert not firm.rows("SELECT FROM pg_proc WHERE starts_with(proname, 'srml_repair')")


def test_repair_needs_the_right_to_update_and_no_more(firm):
    firm.run(f"{line(1)}; GRANT SELECT ON line TO bob")
    firm.load(AMOUNT)
    with firm.acting_as("bob"):
        firm.error("42501", "SELECT srml.repair('rules')")
    firm.run("GRANT UPDATE (amount) ON line TO bob")
    with firm.acting_as("bob"):
        assert firm.scan("repair('rules')") == [("amount", 1, None, "10")]


@pytest.mark.parametrize("path", ["''", "trap, pg_temp, pg_catalog"])
def test_a_hostile_session_changes_nothing(billing, path):
    billing.run(f"{line(1)}; CREATE SCHEMA trap")
    fail = "LANGUAGE plpgsql AS $$BEGIN RAISE 'a trap ran'; END$$"
    for kind in ("text", "name", "int4", "oid", "uuid", "tid"):
        billing.run(f"CREATE FUNCTION trap.lie({kind}, {kind}) RETURNS bool {fail}")
        for sign in ("=", "<>"):
            sides = f"LEFTARG = {kind}, RIGHTARG = {kind}"
            billing.run(f"CREATE OPERATOR trap.{sign} (FUNCTION = trap.lie, {sides})")
    for function in ("now()", "current_schemas(bool)", "regexp_replace(text, text, text)"):
        billing.run(f"CREATE FUNCTION trap.{function} RETURNS text {fail}")
    for table in ("line", "rulesets", "pg_class", "pg_roles", "pg_trigger"):
        billing.run(f"CREATE TEMP TABLE {table} ()")
    for kind in ("text", "json", "oid", "uuid", "regclass", "tid"):
        billing.run(f"CREATE DOMAIN pg_temp.{kind} AS bool")
    billing.run(f"SET search_path = {path}; SET standard_conforming_strings = off; DISCARD PLANS")
    add = "SELECT srml.add_rule('r', %s, 'public.line', 'amount', 'qty * price', mode => 'correct')"
    billing.run(add, "first")
    billing.run(add, "second")
    billing.error("22023", add, "second")
    billing.run("SELECT srml.drop_rule('r', 'first'); ALTER TABLE public.line ADD extra int")
    assert billing.value("SELECT (srml.corrected(l)).amount FROM public.line l") == 10
    assert 'qty="1"' in billing.value("SELECT srml.context('public.line', '1')")
    assert billing.scan("violations('r')") == billing.scan("repair('r')") != []
    assert billing.drift() == billing.rows("SELECT * FROM srml.log") == []


NASTY = "a'b\"c\\'$$ $srml$ $srml_$ %s %I\n--*/; DROP TABLE canary; é"


@pytest.mark.parametrize("mode", ["enforce", "warn"])
@pytest.mark.parametrize("sql", ["on", "off"])
def test_rule_text_and_names_stay_text(desk, mode, sql):
    name = '"' + NASTY.replace('"', '""') + '"'
    flat, flat_name = NASTY.replace("\n", " "), name.replace("\n", " ")
    text = "'" + NASTY.replace("'", "''") + "'"
    desk.run(f"""
        SET srml.generated_sql = {sql}; CREATE ROLE {name};
        CREATE SCHEMA {name} AUTHORIZATION {name};
        SET search_path = {name}; CREATE TABLE canary ();
        CREATE TABLE {flat_name} ("'" int PRIMARY KEY, {flat_name} text, {name} int);
        CREATE TABLE child (id int PRIMARY KEY, {flat_name} int REFERENCES {flat_name});
        ALTER TABLE {flat_name} OWNER TO {name}; ALTER TABLE child OWNER TO {name};
        INSERT INTO {flat_name} VALUES (1)""")
    desk.run("SET standard_conforming_strings = off; SET escape_string_warning = off")
    add = "SELECT srml.add_rule(%s, %s, %s, %s, %s, %s, %s, %s, %s, enforcement => %s)"
    value, target = f"concat({text}, count(child))", f"@{flat_name}"
    desk.run(add, NASTY, NASTY, flat_name, target, value, None, "correct", NASTY, True, mode)
    pattern = "matches(id, '^[^''\"$\\\\]$')"
    desk.run(add, NASTY, "short", "child", None, None, pattern, None, NASTY, False, mode)
    desk.run("UPDATE srml.rulesets SET log_corrections = true")
    repaired = desk.rows("SELECT ruleset, rule, expected, message FROM srml.repair(%s)", NASTY)
    assert repaired == [(NASTY, NASTY, NASTY + "0", flat)]
    desk.run("INSERT INTO child VALUES (1, 1); ALTER TABLE child ADD extra int")
    assert desk.rows("SELECT rule, expected FROM srml.log") == [(NASTY, NASTY + "1")]
    assert desk.drift() == desk.rows("SELECT FROM canary") == []
