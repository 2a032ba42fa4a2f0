"""Installing and removing the real release."""

from dataclasses import replace

import pytest
from psycopg import errors
from psycopg.rows import dict_row

import srml_pg
from srml_pg.client.installation import installation, uninstall
from srml_pg.client.resources import this_release
from srml_pg.client.script import install_script
from tests.client.shop import ITEM, POSITIVE, TWICE, dump, psql, rules, structure, value


@pytest.fixture
def shop(db):
    db.execute(ITEM)
    srml_pg.load(db, "shop", rules(POSITIVE, TWICE))
    db.execute("INSERT INTO item VALUES (1, 1)")
    return db


def test_the_script_is_the_same_each_time_and_safe_for_flyway():
    script = install_script()
    assert script == install_script()
    assert script.isascii()
    assert "${" not in script


def test_running_it_again_changes_nothing(shop, pg_bin):
    shop.execute("CREATE ROLE editor; GRANT SELECT, UPDATE ON srml.rulesets TO editor")
    lock = "--exclude-table-data=srml._loads"  # It names the last transaction that loaded rules.
    before = dump(pg_bin, shop, lock)
    done = psql(pg_bin, shop, install_script())
    assert (done.returncode, done.stderr) == (0, "")
    assert dump(pg_bin, shop, lock) == before
    assert value(shop, "SELECT srml.version()") == srml_pg.__version__


def test_an_upgrade_with_rules_in_force_equals_a_fresh_install(new_db, pg_bin, connect):
    release = this_release()
    older = replace(release, version="0.0.1", engine={**release.engine, "srml_pg/old.py": b""})
    upgraded, fresh = new_db(), new_db(installed=True)
    srml_pg.install(upgraded, release=older)
    for conn in (upgraded, fresh):
        conn.execute(ITEM)
        srml_pg.load(conn, "shop", rules(POSITIVE, TWICE))
    live = connect(upgraded)
    with pytest.raises(errors.CheckViolation):
        live.execute("INSERT INTO item VALUES (1, 0)")
    srml_pg.install(upgraded)
    with pytest.raises(errors.CheckViolation):
        live.execute("INSERT INTO item VALUES (1, 0)")
    assert structure(pg_bin, upgraded) == structure(pg_bin, fresh)


def test_every_object_has_a_comment(db):
    uncommented = db.execute("""
        SELECT pg_describe_object(classid, objid, 0)
        FROM (SELECT classid, objid FROM pg_depend WHERE refobjid = 'srml'::regnamespace
              UNION SELECT tableoid, oid FROM pg_event_trigger
              UNION SELECT tableoid, oid FROM pg_trigger WHERE NOT tgisinternal
              UNION SELECT tableoid, oid FROM pg_namespace WHERE nspname = 'srml') AS ours
        WHERE (classid, objid) NOT IN (SELECT classoid, objoid FROM pg_description)
          AND objid NOT IN (SELECT objid FROM pg_depend WHERE deptype = 'i')""")
    assert uncommented.fetchall() == []


def test_install_and_load_stay_inside_the_callers_transaction(bare_db, connect):
    conn = connect(bare_db, autocommit=False, row_factory=dict_row, prepare_threshold=0)
    srml_pg.install(conn)
    conn.execute(ITEM)
    srml_pg.load(conn, "shop", rules(TWICE))
    assert conn.execute("INSERT INTO item VALUES (1, 4) RETURNING twice").fetchone() == {"twice": 8}
    assert installation(bare_db) is None
    conn.rollback()
    assert installation(conn) is None


def test_another_kind_of_connection_is_refused_clearly():
    with pytest.raises(TypeError, match="expected a synchronous psycopg"):
        srml_pg.install("dbname=shop")


def test_uninstall_leaves_the_database_as_it_was(bare_db, pg_bin):
    bare_db.execute(f"{ITEM}; INSERT INTO item VALUES (1, 1, 2)")
    before = dump(pg_bin, bare_db)
    srml_pg.install(bare_db)
    srml_pg.load(bare_db, "shop", rules(POSITIVE, TWICE))
    uninstall(bare_db, force=True)
    assert dump(pg_bin, bare_db) == before
    uninstall(bare_db)
    assert value(bare_db, "INSERT INTO item VALUES (2, 0) RETURNING twice") is None


def test_uninstall_keeps_rule_sets_unless_forced(shop):
    with pytest.raises(errors.DependentObjectsStillExist, match=r"(?s)'shop'.*--force"):
        uninstall(shop)
    assert value(shop, "INSERT INTO item VALUES (2, 2) RETURNING twice") == 4


@pytest.mark.parametrize(
    ("creation", "name"),
    [
        ("CREATE VIEW mine AS SELECT * FROM srml.violations('shop')", "view public.mine"),
        ("ALTER TABLE item ADD CONSTRAINT mine CHECK (srml.version() > '')", "constraint mine"),
        ("CREATE TABLE mine (ruleset text REFERENCES srml.rulesets (name))", "mine_ruleset_fkey"),
        ("CREATE TABLE mine (copy srml.rulesets[])", "column copy of table public.mine"),
        ("CREATE TABLE srml.mine (id int)", "table srml.mine"),
    ],
)
def test_uninstall_names_the_users_objects_that_it_would_drop(shop, creation, name):
    shop.execute(creation)
    with pytest.raises(errors.DependentObjectsStillExist, match=name):
        uninstall(shop, force=True)
    assert value(shop, "SELECT count(*) FROM srml.rulesets") == 1


@pytest.mark.parametrize(
    "use",
    [
        "COMMENT ON EXTENSION plpython3u IS 'here before srml'",
        "CREATE FUNCTION mine() RETURNS int LANGUAGE plpython3u AS 'return 1'",
    ],
)
def test_uninstall_keeps_a_plpython_that_is_not_ours_alone(db, use):
    db.execute(use)
    uninstall(db)
    assert value(db, "SELECT count(*) FROM pg_extension WHERE extname = 'plpython3u'") == 1


def test_uninstall_leaves_an_unrelated_schema_of_the_same_name(bare_db):
    bare_db.execute("CREATE SCHEMA srml; CREATE TABLE srml.rulesets AS SELECT 'mine' AS name")
    uninstall(bare_db, force=True)
    assert value(bare_db, "SELECT name FROM srml.rulesets") == "mine"
