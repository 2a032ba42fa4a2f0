"""The script's own steps, around a miniature engine."""

import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from psycopg import errors

from srml_pg.client.installation import install, installation
from srml_pg.client.script import install_script
from tests.client.miniature import AWKWARD, ask, miniature
from tests.client.shop import dump, psql, value

ONE = miniature()
TWO = miniature(
    "two",
    version="1.10",
    migrations={**ONE.migrations, "0002_note.sql": "ALTER TABLE srml.rulesets ADD note text;"},
)


def test_an_upgraded_database_equals_a_fresh_one_and_keeps_its_rows(new_db, pg_bin):
    upgraded, fresh = new_db(), new_db()
    install(upgraded, release=ONE)
    upgraded.execute("INSERT INTO srml.rulesets VALUES ('kept')")
    install(upgraded, release=TWO)
    install(fresh, release=TWO)
    assert dump(pg_bin, upgraded, "--schema-only") == dump(pg_bin, fresh, "--schema-only")
    assert upgraded.execute("SELECT name, note FROM srml.rulesets").fetchall() == [("kept", None)]
    assert value(upgraded, "SELECT array_agg(number ORDER BY number) FROM srml._migrations") == [
        1,
        2,
    ]


@pytest.mark.parametrize("older", [ONE, miniature(version="1.9", migrations=TWO.migrations)])
def test_a_newer_database_is_refused(bare_db, older):
    install(bare_db, release=TWO)
    with pytest.raises(errors.ObjectNotInPrerequisiteState, match=r"(?s)1\.10.*Upgrade srml-pg"):
        install(bare_db, release=older)
    assert ask(bare_db, "?") == "two ?"


def test_a_failed_upgrade_changes_nothing(bare_db, pg_bin):
    install(bare_db, release=ONE)
    before = dump(pg_bin, bare_db)
    broken = miniature("two", migrations=TWO.migrations, sql={"bad.sql": "SELECT 1 / 0;"})
    assert "division by zero" in psql(pg_bin, bare_db, install_script(release=broken)).stderr
    assert dump(pg_bin, bare_db) == before


@pytest.mark.parametrize("installed", [False, True])
def test_two_installs_may_race(bare_db, connect, installed):
    if installed:
        install(bare_db, release=ONE)
    second = connect(bare_db, options="-c default_transaction_isolation=serializable")
    watcher = connect(bare_db)
    with ThreadPoolExecutor() as pool:
        with bare_db.transaction():
            install(bare_db, release=TWO)
            waiting = pool.submit(install, second, release=TWO)
            blocked = "SELECT pg_blocking_pids(%s) <> '{}'"
            while not waiting.done() and not value(watcher, blocked, second.info.backend_pid):
                time.sleep(0.01)
        waiting.result()
    assert value(bare_db, "SELECT count(*) FROM srml._migrations") == 2


@pytest.mark.parametrize("encoding", ["SJIS", "LATIN1", "SQL_ASCII"])
def test_psql_runs_it_under_odd_settings(bare_db, pg_bin, encoding):
    options = "-c search_path= -c standard_conforming_strings=off"
    script = install_script(release=ONE).replace("\n", "\r\n" if encoding == "LATIN1" else "\n")
    done = psql(pg_bin, bare_db, script, PGCLIENTENCODING=encoding, PGOPTIONS=options)
    assert (done.returncode, done.stderr) == (0, "")
    assert bytes.fromhex(ask(bare_db, "data")) == AWKWARD


def test_the_callers_settings_are_left_as_they_were(bare_db):
    settings = (
        "SELECT array_agg(name || setting ORDER BY name) FROM pg_settings WHERE name !~ '[.]'"
    )
    bare_db.execute("SET search_path = 'odd name', public; SET client_min_messages = log")
    session = value(bare_db, settings)
    with bare_db.transaction():
        bare_db.execute("SET LOCAL search_path = ''")
        local = value(bare_db, settings)
        install(bare_db, release=ONE)
        assert value(bare_db, settings) == local
    assert value(bare_db, settings) == session


def test_the_variant_without_begin_insists_on_a_transaction(bare_db, pg_bin):
    script = install_script(transaction=False, release=ONE)
    assert "must run inside a transaction" in psql(pg_bin, bare_db, script).stderr
    assert installation(bare_db) is None
    assert psql(pg_bin, bare_db, script, "--single-transaction").returncode == 0
    assert installation(bare_db).build == ONE.build


@pytest.mark.parametrize("text", ["SELECT 'é';", "SELECT '${name}';"])
def test_sql_that_would_not_travel_is_refused_when_building(text):
    with pytest.raises(ValueError, match="must be ASCII"):
        install_script(release=miniature(sql={"odd.sql": text}))


def test_an_ordinary_role_is_refused(bare_db, connect):
    bare_db.execute("CREATE ROLE ordinary LOGIN")
    with pytest.raises(errors.InsufficientPrivilege, match=r"(?s)superuser.*srml-pg compile"):
        install(connect(bare_db, user="ordinary"), release=ONE)


def test_a_server_without_plpython_is_told_the_package(db18):
    with pytest.raises(errors.FeatureNotSupported, match="package postgresql-plpython3-18"):
        install(db18, release=ONE)


def test_a_server_without_lxml_is_told_the_package(bare_db):
    bare_db.execute("CREATE EXTENSION plpython3u")
    bare_db.execute("DO LANGUAGE plpython3u $$import sys; sys.modules['lxml'] = None$$")
    with pytest.raises(errors.FeatureNotSupported, match="package python3-lxml"):
        install(bare_db, release=ONE)


@pytest.mark.parametrize(
    ("setup", "cause"),
    [
        ("ALTER SCHEMA srml OWNER TO other", "not a superuser"),
        ("GRANT CREATE ON SCHEMA srml TO other", "not a superuser"),
        ("GRANT CREATE ON SCHEMA srml TO PUBLIC", "not a superuser"),
        ("CREATE TABLE srml.mine ()", "no installation of srml"),
        (
            "CREATE TABLE srml._migrations (); ALTER TABLE srml._migrations OWNER TO other",
            "no installation",
        ),
    ],
)
def test_someone_elses_schema_is_refused(bare_db, setup, cause):
    bare_db.execute(f"CREATE ROLE other; CREATE SCHEMA srml; {setup}")
    with pytest.raises(errors.Error, match=cause):
        install(bare_db, release=ONE)


def test_default_privileges_neither_apply_nor_change(bare_db, connect):
    bare_db.execute("""
        CREATE ROLE app LOGIN;
        ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO app WITH GRANT OPTION;
        ALTER DEFAULT PRIVILEGES GRANT ALL ON SEQUENCES TO PUBLIC;
        ALTER DEFAULT PRIVILEGES GRANT CREATE ON SCHEMAS TO app;
        ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC""")
    defaults = "SELECT array_agg(defaclacl::text ORDER BY defaclobjtype) FROM pg_default_acl"
    before = value(bare_db, defaults)
    install(bare_db, release=ONE)
    assert value(bare_db, defaults) == before
    granted = "SELECT count(relacl) FROM pg_class WHERE relnamespace = 'srml'::regnamespace"
    assert value(bare_db, granted) == 0
    assert not value(bare_db, "SELECT has_schema_privilege('app', 'srml', 'CREATE')")
    assert ask(connect(bare_db, user="app"), "?") == "one ?"
