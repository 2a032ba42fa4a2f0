"""Restores of the compiled form, and a schema file. tests/server/test_backups.py has the rest."""

import re
import subprocess

import pytest

from srml_pg.client.resources import PACKAGE
from tests.client.shop import address, dump, psql, value
from tests.forms import rule, site_for
from tests.operations.clusters import (
    FORMS,
    ROWS,
    RULES,
    TABLES,
    assert_enforced,
    problems,
    put_in_force,
    stock,
)


def restore(pg_bin, source, target, *options):
    done = psql(pg_bin, target, dump(pg_bin, source, *options))
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    ("option", "defaults", "found"),
    [
        ("--no-comments", "", set()),
        ("--no-acl", "", {"open to PUBLIC"}),
        ("--no-owner", "GRANT SELECT ON TABLES TO guest", {"open to guest"}),
        ("--no-owner", "GRANT EXECUTE ON FUNCTIONS TO guest", {"open to guest"}),
        ("--no-acl", "REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC", {"closed to PUBLIC"}),
    ],
)
def test_the_script_mends_what_a_restore_leaves_wrong(new_db, pg_bin, option, defaults, found):
    source, target = new_db(), new_db()
    stock(source, "compiled")
    target.execute("CREATE ROLE guest")
    if defaults:
        target.execute(f"ALTER DEFAULT PRIVILEGES {defaults}")
    restore(pg_bin, source, target, option)
    assert {line.rpartition(" is ")[2] for line in problems(target, "compiled")} == found
    put_in_force(target, "compiled")
    assert_enforced(target, "compiled")


@pytest.mark.parametrize("form", FORMS)
def test_running_totals_after_rows_were_restored_past_the_triggers(new_db, pg_bin, form):
    source, target = new_db(), new_db(installed=form == "extension")
    source.execute(TABLES)
    source.execute("INSERT INTO invoice VALUES (1); INSERT INTO line VALUES (99, 1, 900)")
    stock(target, form)
    restore(pg_bin, source, target, "--data-only", "--disable-triggers", "--table=line")
    put_in_force(target, form)
    assert_enforced(target, form)
    assert value(target, "SELECT total FROM invoice") == 957


@pytest.mark.parametrize("form", FORMS)
def test_the_manuals_schema_file_is_small_and_stable(form, request, new_db, pg_bin, tmp_path):
    page = (PACKAGE.parent / "docs" / "operations.md").read_text()
    commands = re.search(r"### A schema file.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    target, site = new_db(), site_for(form, request)
    site.run(TABLES)

    def schema_file():
        environment = {"PATH": f"{pg_bin}:/usr/bin:/bin", "DB": address(site.conn)}
        subprocess.run(["sh", "-ec", commands], cwd=tmp_path, env=environment, check=True)
        return (tmp_path / "schema.sql").read_text()

    files = []
    for rules in (RULES, RULES, RULES.replace("1000", "999")):
        site.load(rules)
        files.append(schema_file())
    assert len(set(files)) == 1
    assert len(files[0]) < 3000 and "srml" not in files[0]
    assert psql(pg_bin, target, files[0]).returncode == 0
    put_in_force(target, form)
    target.execute(ROWS)
    assert_enforced(target, form)


@pytest.mark.parametrize("steps", ["whole", "schema", "schema, data", "tables, data"])
def test_a_compiled_script_with_a_partition_that_came_later(new_db, pg_bin, steps):
    source, target = new_db(), new_db()
    tables = TABLES.replace("amount numeric);", "amount numeric) PARTITION BY RANGE (id);")
    tables += "CREATE TABLE early PARTITION OF line FOR VALUES FROM (0) TO (20);"
    later = "CREATE TABLE later PARTITION OF line DEFAULT"
    source.execute(tables)
    put_in_force(source, "compiled")
    source.execute(f"{later}; {ROWS}")
    data = ["--data-only", "--disable-triggers"]
    if steps == "tables, data":
        target.execute(tables + later)
        data.append("--exclude-table=*.srml_*")
    else:
        restore(pg_bin, source, target, *["--schema-only"] * (steps != "whole"))
    if "data" in steps:
        restore(pg_bin, source, target, *data)
        put_in_force(target, "compiled")
    elif steps == "schema":
        target.execute(ROWS)
    target.execute("INSERT INTO line VALUES (0, 1, 5), (99, 1, 5)")
    assert value(target, "SELECT total FROM invoice") == 60


@pytest.mark.parametrize("form", FORMS)
def test_a_parallel_restore_loads_partitions_as_they_were(form, request, new_db, pg_bin, tmp_path):
    """It creates the row triggers of a partitioned table while the partitions are being loaded."""
    target, site, archive = new_db(), site_for(form, request), tmp_path / "dump"
    site.run("""CREATE TABLE good (id int PRIMARY KEY, price int); INSERT INTO good VALUES (1, 5);
        CREATE TABLE sale (id int PRIMARY KEY, good_id int REFERENCES good, price int)
        PARTITION BY HASH (id)""")
    for n in range(4):
        site.run(
            f"CREATE TABLE sale_{n} PARTITION OF sale FOR VALUES WITH (MODULUS 4, REMAINDER {n})"
        )
    site.load(rule("sale", "price", target="price", value="../price", mode="correct", on="insert"))
    site.run("INSERT INTO sale SELECT generate_series(1, 20), 1; UPDATE good SET price = 6")
    subprocess.run([pg_bin / "pg_dump", "-Fc", "-f", archive, address(site.admin)], check=True)
    subprocess.run([pg_bin / "pg_restore", "-j3", "-d", address(target), archive], check=True)
    assert target.execute("SELECT count(*), sum(price) FROM sale").fetchone() == (20, 100)

    site.admin.execute("CREATE ROLE clerk LOGIN; GRANT INSERT, TRUNCATE ON sale TO clerk")
    for user, first in (("clerk", "TRUNCATE sale;"), ("owner", "")):
        pretender = site.connect(user, application_name="pg_restore")
        pretender.execute(f"{first} INSERT INTO sale VALUES ({len(first)} + 50, 1, 0)")
    assert site.rows("SELECT price FROM sale") == [(6,), (6,)]
