"""Logical replication through to the cut-over, promotion of a standby, and pg_upgrade."""

from contextlib import contextmanager
from dataclasses import replace

import pytest

import srml_pg
from srml_pg.client.throwaway import throwaway_server
from tests.client.shop import address, dump, psql, value
from tests.installations import from_conda_forge
from tests.operations.clusters import (
    FORMS,
    RULES,
    TABLES,
    add,
    assert_enforced,
    problems,
    put_in_force,
    run,
    started,
    stock,
    wait_until,
)


@contextmanager
def stocked_server(pg_bin):
    """A server with a stocked database for each form, named after it."""
    settings = {"wal_level": "logical", "wal_retrieve_retry_interval": "10ms"}
    with throwaway_server(pg_bin, settings) as server:
        for form in FORMS:
            with server.connect() as admin:
                admin.execute(f"CREATE DATABASE {form}")
            with server.connect(form) as conn:
                stock(conn, form)
        yield server


@pytest.fixture(scope="module")
def primary(pg_bin):
    with stocked_server(pg_bin) as server:
        yield server


def subscribe(source, target, name):
    # Both databases are in one cluster, where CREATE SUBSCRIPTION cannot make its own slot.
    source.execute("SELECT pg_create_logical_replication_slot(%s, 'pgoutput')", [name])
    target.execute(
        f"CREATE SUBSCRIPTION {name} CONNECTION '{address(source)}' PUBLICATION {name}"
        " WITH (create_slot = false)"
    )
    wait_until(lambda: value(target, "SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel"))


def catch_up(source, target):
    lines = "SELECT count(*) FROM line"
    wait_until(lambda: value(target, lines) == value(source, lines))


def new_database(server, name, template="template1"):
    with server.connect() as admin:
        admin.execute(f"CREATE DATABASE {name} TEMPLATE {template}")
    return server.connect(name)


@pytest.mark.parametrize("form", FORMS)
def test_all_tables_through_to_the_cut_over(primary, form):
    rules = RULES.replace("1000", "900")
    with (
        new_database(primary, f"source_{form}", form) as source,
        new_database(primary, f"target_{form}") as target,
    ):
        schema = dump(primary.bin_dir, source, "--schema-only")
        assert psql(primary.bin_dir, target, schema).returncode == 0
        source.execute(f"CREATE PUBLICATION all_{form} FOR ALL TABLES")
        subscribe(source, target, f"all_{form}")
        # A write to the subscriber leaves a running total, which replication then passes by.
        target.execute(f"{add(0)}; DELETE FROM line WHERE amount = 0")
        for conn in (target, source):
            conn.execute("ALTER TABLE line ADD note text")
        put_in_force(source, form, rules)
        source.execute(add(5))
        catch_up(source, target)
        target.execute(f"DROP SUBSCRIPTION all_{form}")
        assert problems(target, form, rules)

        if form == "compiled":
            put_in_force(target, form, rules)
        else:
            srml_pg.install(target)
            history = "SELECT array_agg(h ORDER BY version)::text FROM srml.history h"
            assert value(target, history) == value(source, history)
        assert_enforced(target, form, rules)


def test_a_subscriber_without_srml(primary):
    with (
        new_database(primary, "source", "extension") as source,
        new_database(primary, "bare") as target,
    ):
        target.execute(TABLES)
        source.execute("CREATE PUBLICATION own FOR TABLES IN SCHEMA public")
        subscribe(source, target, "own")
        source.execute(add(5))
        catch_up(source, target)
        target.execute("DROP SUBSCRIPTION own")
        assert value(target, "SELECT total FROM invoice") == 55


def test_a_promoted_standby(primary):
    run(primary, "pg_basebackup", "-d", primary.dsn(), "-D", "standby", "-R", "-N", "-c", "fast")
    with started(replace(primary, port=5433), "standby") as standby:
        for form in FORMS:
            with primary.connect(form) as source, standby.connect(form) as target:
                source.execute(add(5))
                catch_up(source, target)
                assert problems(target, form) == []
        with standby.connect() as admin:
            assert value(admin, "SELECT pg_promote()")
        for form in FORMS:
            with standby.connect(form) as conn:
                assert_enforced(conn, form)


def assert_survives_upgrade(source, new_bin, *initdb_options):
    """Runs pg_upgrade on a copy of `source`."""
    old = replace(source, port=5434)
    new = replace(old, bin_dir=new_bin)
    run(old, "pg_basebackup", "-d", source.dsn(), "-D", "old", "-N", "-c", "fast")
    with started(old, "old"), old.connect() as admin:
        others = "SELECT datname FROM pg_database WHERE datname ~ '^(source|target|bare)'"
        for (name,) in admin.execute(others).fetchall():
            admin.execute(f"DROP DATABASE {name}")
    plain = ["-U", new.user, "-E", "UTF8", "--no-locale", "--no-sync"]
    run(new, "initdb", "-D", "new", *plain, *initdb_options)
    places = ["-b", old.bin_dir, "-d", "old", "-D", "new", "-s", new.host]
    run(new, "pg_upgrade", *places, "-U", new.user, "--link", "--no-sync")
    with started(new, "new"):
        for form in FORMS:
            with new.connect(form) as conn:
                assert_enforced(conn, form)
                conn.execute("ALTER TABLE line ADD note text")
                assert_enforced(conn, form)


def test_pg_upgrade_within_a_version(primary):
    assert_survives_upgrade(primary, primary.bin_dir)


def test_pg_upgrade_from_15_to_18(plpython18_server):
    # Both come from one channel: an 18 cannot read the catalog of a 15 that was released later.
    with from_conda_forge(15, plpython=True) as bin_dir, stocked_server(bin_dir) as server:
        assert_survives_upgrade(server, plpython18_server.bin_dir, "--no-data-checksums")
