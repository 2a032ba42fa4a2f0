"""Restores of the compiled form, and a schema file. tests/server/test_backups.py has the rest."""

import re
import subprocess

import pytest

from srml_pg.client.resources import PACKAGE
from tests.client.shop import address, dump, psql, value
from tests.forms import site_for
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
