"""The compiled script as a reviewer reads it. Each change to generated SQL shows in one_sum.sql."""

import random
from pathlib import Path

from srml_pg.client.compiled import compile_script
from srml_pg.plan.quoting import literal
from srml_pg.rules.reader import read_definition
from srml_pg.triggers.plpgsql import wrapped
from tests.forms import rule, rule_file
from tests.triggers.billing import BALANCE, CREDIT, CURRENCY, DEFERRED_CAP, TABLES, TOTAL

SNAPSHOT = Path(__file__).with_name("one_sum.sql")


def compiled(conn, *rules):
    return compile_script(conn, "billing", read_definition(rule_file(*rules)))


def test_the_script_for_one_sum(bare_db, tmp_path):
    bare_db.execute("""
        CREATE TABLE invoice (id int PRIMARY KEY, total numeric(14, 2) NOT NULL);
        CREATE TABLE line (id int PRIMARY KEY, invoice_id int NOT NULL REFERENCES invoice,
                           amount numeric(10, 2) NOT NULL);
        CREATE INDEX ON line (invoice_id)""")
    script, written = compiled(bare_db, TOTAL), tmp_path / SNAPSHOT.name
    written.write_text(script)
    is_the_same = script == SNAPSHOT.read_text()
    assert is_the_same, f"if the change is meant: cp {written} {SNAPSHOT}"


def test_a_script_has_only_what_its_rules_can_need(bare_db):
    bare_db.execute(TABLES)
    words = {"checks int4[]", "count_deferred", "patient", "slot"}

    def present(*rules):
        script = compiled(bare_db, *rules)
        return {word for word in words if word in script}

    assert present(TOTAL) == set()
    assert present(TOTAL, DEFERRED_CAP) == {"checks int4[]", "count_deferred"}
    assert present(CURRENCY) == {"slot"}
    bare_db.execute("ALTER TABLE line ALTER CONSTRAINT line_invoice_id_fkey DEFERRABLE")
    assert present(CURRENCY) == {"slot", "patient", "count_deferred"}


def test_lines_are_short_and_an_expression_is_written_once(bare_db):
    bare_db.execute(TABLES)
    odd = rule("invoice", "odd", check="count(line[amount > 3]) < 7654321")
    script = compiled(bare_db, TOTAL, BALANCE, CREDIT, CURRENCY, DEFERRED_CAP, odd)
    assert max(len(line.expandtabs(4)) for line in script.splitlines()) <= 160
    (function,) = (part for part in script.split("CREATE FUNCTION") if "< 7654321)" in part)
    assert "-- odd: invoice: assert count(line[amount > 3]) < 7654321\n" in function


def test_a_long_string_is_the_same_after_its_line_is_broken(bare_db):
    pieces, chance = (
        ["\\", "'", '"', " ", "], ", "a", "\n", "\u1e96", "\U0001f600"],
        random.Random(1),
    )
    for _ in range(200):
        text = "".join(chance.choices(chance.sample(pieces, chance.randint(1, 4)), k=400))
        assert bare_db.execute(wrapped(f"SELECT {literal(text)}")).fetchone() == (text,)
