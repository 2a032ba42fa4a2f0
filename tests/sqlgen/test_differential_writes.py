"""The same writes have the same outcome with generated SQL, without it, and with nothing else."""

import json
import os
import random
import re
from contextlib import ExitStack, closing

import psycopg
import pytest
from awkward_data import COLUMNS, TABLES, create_tables, fill_tables, random_row, random_value
from random_rules import random_rule, rule_file

from srml_pg.client.compiled import compile_script
from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from srml_pg.sqlgen.error_guards import UNSURE_CAUSES
from tests.conftest import fresh_database
from tests.forms import Site

SEEDS = int(os.environ.get("SRML_TEST_SEEDS", "2"))
RULE_SETS = 6
WRITES = 10

EVERY_ROW = " UNION ALL ".join(f"SELECT '{table}' || r::text FROM {table} r" for table in TABLES)


def random_rule_set(rng, conn):
    """A table, and one to three rules on it that all forms accept."""
    table = rng.choice(["sale", "sale", "line"])
    while True:
        rules = []
        for number in range(rng.choice([1, 1, 2, 3])):
            options = {"mode": "correct"} if rng.random() < 0.7 else {}
            if rng.random() < 0.15:
                options["on"] = rng.choice(["update", "insert update"])
            local = rng.random() < 0.5
            # A message computes nothing, since a part that SQL is unsure of is only a "?".
            xml = random_rule(rng, f"r{number}", table, local=local, depth=2, shown=0, **options)
            rules.append((table, xml))
        try:
            compile_script(conn, "rules", read_definition(rule_file(rules)))
        except RuleSetError:
            continue
        return table, rule_file(rules)


def random_write(rng, table, rules):
    table = table if rng.random() < 0.6 else rng.choice(list(TABLES))
    count, parents = TABLES[table]
    some = f"id IN ({rng.randint(1, count)}, {rng.randint(1, count)})"
    roll = rng.random()
    if roll < 0.4:
        rows = [
            random_row(rng, table, rng.choice([-1, 1]) * (100 + n))
            for n in range(rng.randint(1, 2))
        ]
        return f"INSERT INTO {table} VALUES " + ", ".join(
            f"({', '.join(r.values())})" for r in rows
        )
    if roll < 0.5:
        return f"DELETE FROM {table} WHERE {some}"
    if roll < 0.6 and parents:
        parent = rng.choice(parents)
        return f"UPDATE {table} SET {parent}_id = {rng.randint(1, TABLES[parent][0])} WHERE {some}"
    read = [column for column in COLUMNS if re.search(rf"\b{column}\b", rules)]
    column = rng.choice(read or list(COLUMNS))
    return f"UPDATE {table} SET {column} = {random_value(rng, column)} WHERE {some}"


def outcome(conn, write, before):
    """The rows that a write would change, or why it is refused. It is rolled back."""
    try:
        with conn.transaction(force_rollback=True):
            conn.execute(write)
            return {"changed": sorted(before ^ set(conn.execute(EVERY_ROW)))}
    except psycopg.errors.CheckViolation as error:
        violations = json.loads(error.diag.message_detail)
        return {"refused": sorted(json.dumps(v, sort_keys=True) for v in violations)}
    except psycopg.errors.InvalidTextRepresentation:
        return {"unreadable": "a correction gave text that is no jsonb"}
    except psycopg.errors.ForeignKeyViolation as error:
        return {"dangling": error.diag.constraint_name}


def play(site, seed, scenario):
    """Every outcome in one form. The first form to play writes the scenario."""
    create_tables(site.conn)
    fill_tables(site.conn, random.Random(seed))
    site.run("SET TimeZone = 'Asia/Kolkata'")
    rng, before, outcomes = random.Random(seed), set(site.rows(EVERY_ROW)), []
    while len(scenario) < RULE_SETS:
        table, rules = random_rule_set(rng, site.conn)
        scenario.append((rules, [random_write(rng, table, rules) for _ in range(WRITES)]))
    for rules, writes in scenario:
        site.load(rules)
        outcomes += [(rules, write, outcome(site.conn, write, before)) for write in writes]
        stored = sorted(json.dumps(v, sort_keys=True) for v in site.violations())
        outcomes.append((rules, "the stored violations", {"refused": stored}))
    return outcomes


def is_unsure(result):
    return any(cause in text for text in result.get("refused", ()) for cause in UNSURE_CAUSES)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_all_forms_agree(seed, pg_server, pg18_server, srml_template, connect):
    homes = {
        "python": (pg_server, srml_template),
        "extension": (pg_server, srml_template),
        "compiled": (pg_server, None),
        "compiled18": (pg18_server, None),
    }
    scenario, results = [], {}
    for form, home in homes.items():
        # Closed without the exception, which would leave the owner's role behind.
        with closing(ExitStack()) as stack:
            site = Site(form, stack.enter_context(fresh_database(*home)), connect)
            with site.conn:
                results[form] = play(site, seed, scenario)
    reference = results.pop("python")
    assert {"changed", "refused"} <= {way for *_, result in reference for way in result}
    for form, outcomes in results.items():
        for (rules, write, expected), (*_, found) in zip(reference, outcomes, strict=True):
            if not (form.startswith("compiled") and is_unsure(found)):
                assert found == expected, f"{form}: {write[:2000]}\n{rules}"
