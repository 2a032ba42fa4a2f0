"""The wording and the fields of a violation."""

import json

import psycopg
import pytest

from tests.forms import rule
from tests.triggers.billing import CAP, add, names


def error_of(conn, sql):
    with pytest.raises(psycopg.errors.CheckViolation) as caught:
        conn.execute(sql)
    return caught.value.diag


def test_fields(billing):
    billing.load(rule("invoice", "total", target="total", value="sum(line/amount)", message="Off!"))
    error = error_of(billing.conn, add(2, 12.5))
    assert error.message_primary == "Validation Error: Message=[Off!]. Found=[0]. Expecting=[12.5]"
    assert (error.schema_name, error.table_name) == ("public", "invoice")
    assert (error.column_name, error.constraint_name, error.message_hint) == (
        "total",
        "total",
        None,
    )
    assert json.loads(error.message_detail) == [
        {
            "ruleset": "rules", "rule": "total", "relation": "public.invoice", "key": {"id": 2},
            "target": "total", "found": "0", "expected": "12.5", "message": "Off!",
        }
    ]  # fmt: skip


def test_all_violations_in_file_order_and_ten_lines(billing):
    billing.load(
        rule("line", "first", on="insert", check="amount < 10"),
        CAP,
        rule("line", "last", check="amount < 10"),
    )
    assert names(billing.refused(add(1, 2000))) == ["first", "cap", "last"]
    error = error_of(billing.conn, "INSERT INTO line (amount) SELECT 10 FROM generate_series(1, 6)")
    assert len(error.message_primary.splitlines()) == 10
    assert len(json.loads(error.message_detail)) == 12
    assert (
        len(billing.refused("INSERT INTO line (amount) SELECT 10 FROM generate_series(1, 3000)"))
        == 100
    )


def test_a_null_gets_a_hint(billing):
    billing.load(rule("line", "noted", check="note != 'x'"))
    error = error_of(billing.conn, add(1, 1))
    assert "NULL in note" in error.message_hint
    assert error.column_name is None
    assert error_of(billing.conn, add(1, 1, note="x")).message_hint is None


def test_a_rule_that_cannot_be_computed_names_the_cause(billing):
    billing.load(rule("line", "ratio", check="note div amount > 0", message="Bad"))
    (zero,) = billing.refused(add(1, 0, note="1"))
    (text,) = billing.refused(add(1, 1, note="one"))
    assert zero["message"] == "Bad (cannot be computed: division by zero)"
    assert text["message"] == "Bad (cannot be computed: text cannot be read as a number)"


def test_values_stay_text_on_their_line(billing):
    billing.load(
        rule("line", "fixed", target="note", value="'a'", message="100% '#{note}' \\ $srml$")
    )
    error = error_of(billing.conn, "INSERT INTO line (note) VALUES (E'x\\n\\x1b[2J%s')")
    assert error.message_primary.isprintable()
    assert json.loads(error.message_detail)[0]["message"] == "100% 'x\n\x1b[2J%s' \\ $srml$"


def test_other_errors_pass_through(billing):
    billing.run("ALTER TABLE invoice ADD CONSTRAINT own CHECK (total < 5)")
    billing.load(rule("invoice", "total", target="total", value="sum(line/amount)", mode="correct"))
    assert error_of(billing.conn, add(1, 6)).constraint_name == "own"
    with pytest.raises(psycopg.errors.ForeignKeyViolation):
        billing.run(add(99, 1))


def test_what_the_client_cannot_encode_becomes_a_question_mark(billing):
    billing.load(rule("line", "małe", check="amount < 5", message="Over 5 €"))
    error = error_of(billing.connect(client_encoding="LATIN1"), add(1, 9))
    assert error.message_primary == "Validation Error: Message=[Over 5 ?]"
    assert (error.constraint_name, error.table_name, error.column_name) == ("ma?e", "line", None)
    assert json.loads(error.message_detail)[0]["message"] == "Over 5 ?"


@pytest.mark.parametrize(
    ("count", "hint"), [(10, None), (11, "More violations are in DETAIL, up to 100.")]
)
def test_the_hint_says_when_the_message_is_cut_short(billing, count, hint):
    billing.load(rule("line", "one", target="amount", value="1"))
    error = error_of(
        billing.conn, f"INSERT INTO line (amount) SELECT generate_series(2, {count + 1})"
    )
    assert (error.message_hint, error.column_name) == (hint, "amount")
