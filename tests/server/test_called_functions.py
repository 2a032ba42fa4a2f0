"""A user's function in a rule: whose rights it has, and what happens when it changes."""

import pytest

from tests.desk import Desk
from tests.forms import rule
from tests.server.test_backups import copy

SCHEMA = """
CREATE ROLE keeper; CREATE ROLE auditor;
GRANT SELECT, INSERT, UPDATE ON srml.rulesets TO keeper, auditor;
SET ROLE keeper;
CREATE TABLE item (id int PRIMARY KEY, code text, seen text);
INSERT INTO item VALUES (1, 'a', NULL), (2, 'abc', NULL);
GRANT SELECT ON item TO auditor;
CREATE FUNCTION fits(code text) RETURNS bool IMMUTABLE RETURN length(code) < 4;
CREATE FUNCTION who(text) RETURNS text IMMUTABLE LANGUAGE plpgsql
AS 'BEGIN RETURN current_user; END';
RESET ROLE;
"""

FITS = rule("item", "fits", check="fits(code)")
SEEN = rule("item", "seen", target="seen", value="who(code) || who('')", mode="correct")


@pytest.fixture
def items(desk):
    desk.run(SCHEMA)
    return desk


@pytest.mark.parametrize("enforcement", ["enforce", "off"])
def test_a_superusers_scan_calls_it_as_the_owner(items, enforcement):
    items.load(SEEN, enforcement=enforcement)
    wanted = [("seen", 1, None, "keeperkeeper"), ("seen", 2, None, "keeperkeeper")]
    assert items.scan("violations('rules')") == items.scan("repair('rules')") == wanted
    assert items.column("SELECT DISTINCT seen FROM item") == ["keeperkeeper"]
    assert items.column("SELECT proname FROM pg_proc WHERE starts_with(proname, 'srml_as')") == []


def test_a_preview_calls_it_as_the_owner(items):
    items.load(SEEN)
    assert items.value("SELECT (srml.corrected((3, 'x', NULL)::item)).seen") == "keeperkeeper"


def test_a_load_calls_nothing(items):
    items.run("""
        CREATE FUNCTION loud(text) RETURNS bool IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RAISE WARNING ''called by %'', current_user; RETURN true; END';
        CREATE DOMAIN checked AS text CHECK (loud(VALUE))""")
    items.load(rule("item", "x", check="loud('a') and code::checked = ANY('{a}'::checked[])"))
    assert items.notices == []
    assert items.scan("violations('rules')") == [("x", 2, None, None)]
    assert {notice.split()[3] for notice in items.notices} == {"keeper"}


def test_what_it_does_in_a_scan_is_undone(items):
    items.run("""
        CREATE FUNCTION sets(text) RETURNS bool IMMUTABLE LANGUAGE plpgsql
        AS 'BEGIN RETURN set_config(''app.mark'', ''set'', false) = $1; END'""")
    items.load(rule("item", "x", check="sets(code)"), enforcement="off")
    assert len(items.scan("violations('rules')")) == 2
    assert not items.value("SELECT current_setting('app.mark', true)")


def test_another_role_scans_only_with_built_in_functions(items):
    items.load(rule("item", "x", check="code ~ 'b'"))
    with items.acting_as("auditor"):
        assert items.scan("violations('rules')") == [("x", 1, None, None)]
    items.load(FITS)
    with items.acting_as("auditor"):
        assert "SET ROLE" in items.error("42501", "SELECT srml.violations('rules')")
    with items.acting_as("keeper"):
        assert items.scan("violations('rules')") == []


def test_the_owner_must_be_allowed_to_call_it(items):
    items.run("""CREATE FUNCTION secret(text) RETURNS bool IMMUTABLE RETURN true;
                 REVOKE ALL ON FUNCTION secret FROM PUBLIC""")
    assert "GRANT EXECUTE" in items.load_error(rule("item", "x", check="secret(code)"))


@pytest.mark.parametrize(
    "change",
    [
        "DROP FUNCTION fits",
        "DROP FUNCTION fits CASCADE",
        "ALTER FUNCTION fits RENAME TO suits",
        "ALTER FUNCTION fits STABLE",
        "CREATE SCHEMA far; ALTER FUNCTION fits SET SCHEMA far",
        "CREATE OR REPLACE FUNCTION fits(code text) RETURNS bool VOLATILE RETURN true",
    ],
)
def test_a_change_that_would_break_the_rule_is_refused(items, change):
    items.load(FITS)
    assert 'rule "fits"' in items.error("2BP01", change)
    assert items.broken("INSERT INTO item VALUES (3, 'long')") == ["fits"]


def test_a_new_definition_has_stored_rows_judged_again(items):
    items.load(FITS)
    define = "CREATE OR REPLACE FUNCTION fits(code text) RETURNS bool IMMUTABLE RETURN length(code)"
    assert "judged again" in items.error("23514", f"{define} < 3")
    items.run(f"{define} < 5")
    items.run("INSERT INTO item VALUES (3, 'long')")
    assert items.drift() == []


def test_a_later_overload_does_not_take_its_place(items):
    items.run("ALTER TABLE item ALTER code TYPE varchar")
    items.load(FITS)
    items.run("CREATE FUNCTION fits(varchar) RETURNS bool IMMUTABLE RETURN true")
    items.run("ALTER TABLE item ADD more int")
    assert items.broken("INSERT INTO item VALUES (3, 'long')") == ["fits"]


def test_sequences_types_and_operators_are_followed_too(items):
    items.run("""
        CREATE SEQUENCE serials; CREATE TYPE size AS ENUM ('s', 'm');
        CREATE OPERATOR === (FUNCTION = texteq, LEFTARG = text, RIGHTARG = text)""")
    items.load(
        rule("item", "id", on="insert", target="id", value="nextval('serials')", mode="correct"),
        rule("item", "size", check="code::size < 'm' or code === seen"),
    )
    for change in [
        "DROP SEQUENCE serials",
        "ALTER SEQUENCE serials RENAME TO numbers",
        "DROP TYPE size",
        "ALTER TYPE size RENAME VALUE 'm' TO 'l'",
        "DROP OPERATOR === (text, text)",
    ]:
        assert "would break" in items.error("2BP01", change)


def test_the_whole_row_takes_in_a_new_column(items):
    items.load(rule("item", "x", on="update", check="NEW IS DISTINCT FROM OLD"))
    items.run("ALTER TABLE item ADD more json, ADD ratio float8 DEFAULT 'NaN'")
    items.run("UPDATE item SET more = '{}'")
    assert set(items.broken("UPDATE item SET more = '{}'")) == {"x"}


def test_it_is_still_followed_after_a_restore(items, new_db, pg_bin, tmp_path):
    items.load(FITS)
    restored = Desk(new_db())
    copy(pg_bin, items, restored, tmp_path / "dump", restore=())
    assert restored.drift() == []
    assert restored.broken("INSERT INTO item VALUES (3, 'long')") == ["fits"]
    restored.error("2BP01", "DROP FUNCTION fits")
