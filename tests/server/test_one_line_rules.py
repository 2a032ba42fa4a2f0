"""add_rule, drop_rule and the rules view, as someone who has never seen XML uses them."""

import re

import pytest

from srml_pg.client.script import install_script
from tests.desk import ALL, POSITIVE, Desk, line, raises, xsd
from tests.forms import rule, rule_file

ADD = "SELECT srml.add_rule('rules', %s, 'line', assert => %s)"


def test_one_line_is_enough(billing):
    billing.run("""SELECT srml.add_rule('billing', 'total', 'invoice', target => 'total',
                                        value => 'sum(line/(qty * price))', mode => 'correct')""")
    billing.run(line(1, qty=3))
    assert billing.value("SELECT total FROM invoice WHERE id = 1") == 30
    listed = "SELECT ruleset, id, relation::text, target, mode, path FROM srml.rules"
    assert billing.rows(listed) == [("billing", "total", "invoice", "total", "correct", "sql")]
    assert billing.notices == []
    billing.run("SELECT srml.drop_rule('billing', 'total')")
    assert billing.triggers() == billing.generated() == []


def test_every_argument(billing):
    billing.run("""SELECT srml.add_rule('rules', 'grows', 'line', assert => 'qty >= $old/qty',
        "on" => 'UPDATE', deferred => true, message => 'Line #{id} shrank',
        enforcement => 'warn')""")
    billing.run(ADD, "positive", "qty > 0")
    listed = 'SELECT id, "on", deferred, enforcement FROM srml.rules'
    assert billing.rows(listed) == [
        ("grows", "update", True, "warn"),
        ("positive", None, False, "warn"),
    ]
    billing.run(f"{line(7, qty=2)}; UPDATE line SET qty = 1")
    assert billing.column("SELECT message FROM srml.log") == ["Line 7 shrank"]


def test_severity_is_stored_with_the_rule(billing):
    billing.run("""SELECT srml.add_rule('rules', 'some', 'line', assert => 'qty > 0',
                                        severity => 'warning')""")
    assert 'severity="warning"' in billing.value("SELECT xsd FROM srml.rulesets")


def test_editing_keeps_the_rest_of_the_text(billing):
    text = xsd("<!-- Agreed with accounts. -->", rules=["<!-- No returns. -->", POSITIVE])
    billing.load(text)
    billing.run(ADD, "cheap", "price < 100")
    assert billing.broken(line(1, price=100)) == ["cheap"]
    billing.run("SELECT srml.drop_rule('rules', 'cheap')")
    assert billing.value("SELECT xsd FROM srml.rulesets").replace("\n", "") == text.replace(
        "\n", ""
    )


def test_a_long_rule_is_shown_as_one_line(billing):
    billing.load("""<rules-for root="line"><rule-def name="price" mode="correct"><rule-instance>
        <validation-error>Samples
            are free</validation-error>
        <expr><if-expr>
            <expr><binary-op op="equal"><expr><value-ref path="../note"/></expr>
                                        <expr><data>sample</data></expr></binary-op></expr>
            <expr><data>0</data></expr>
            <expr><instance-value/></expr>
        </if-expr></expr></rule-instance></rule-def></rules-for>""")
    ((id, definition, message),) = billing.rows("SELECT id, definition, message FROM srml.rules")
    assert (id, message) == ("line_price", "Samples are free")
    assert re.fullmatch(r".*price.*if \(note = 'sample'\) then '?0'? else .*", definition)


def test_sql_habits_that_work(billing):
    billing.run(ADD, "habits", "qty <> 3 AND note IS NULL AND price IS NOT NULL AND qty IN (1, 3)")
    billing.run(line(1))
    assert billing.broken(line(2, qty=3)) == billing.broken("UPDATE line SET note = 'x'")


@pytest.mark.parametrize(
    ("written", "advice"),
    [
        ("amount / qty > 1", "amount div qty"),
        ("qty / 2 > 1", "div"),
        ("qty-1 > 0", "qty - 1"),
        ("OLD.qty = 1", 'needs a rule with "on"'),
        ("invoice.total > 0", "parent::invoice/total"),
        ("invoice/total > 0", "parent::invoice"),
        ("line.qty > 0", "leave out its table's name"),
        ("count(*) > 0", "count(line)"),
    ],
)
def test_sql_habits_that_get_the_right_spelling(billing, written, advice):
    assert advice in billing.error("22023", ADD, "habit", written)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("add_rule('rules', 'positive', 'line', assert => 'qty > 1')", "there is already a rule"),
        ("add_rule('rules', 'x', 'lines', assert => 'qty > 1')", 'did you mean "line"'),
        ("add_rule('rules', 'x', 'line', target => 'qty')", "value"),
        ("add_rule('rules', NULL, 'line', assert => 'qty > 1')", "needs an id"),
        ("add_rule(NULL, 'x', 'line', assert => 'qty > 1')", "name of a rule set"),
        ("drop_rule('rules', 'positiv')", 'did you mean "positive"'),
        ("drop_rule('rule', 'positive')", 'did you mean "rules"'),
    ],
)
def test_a_slip_gets_a_plain_error(billing, call, message):
    billing.load(POSITIVE)
    with raises("22023") as caught:
        billing.run(f"SELECT srml.{call}")
    assert message in caught.value.diag.message_primary
    assert not re.search("Traceback|Error|srml:|Python", str(caught.value))


def test_a_database_error_keeps_its_code_and_gains_no_class_name(billing):
    billing.load(POSITIVE)
    with raises("22P02") as caught:
        billing.run("""SELECT srml.context('line', '{"id": "x"}')""")
    assert caught.value.diag.message_primary == 'srml: invalid input syntax for type bigint: "x"'
    assert "Python module" not in str(caught.value)


def test_a_missing_index_gets_a_notice_that_can_be_run(billing):
    billing.run("DROP INDEX line_invoice_id_idx")
    billing.load(*ALL)
    (notice,) = billing.notices
    billing.run(notice[notice.index("CREATE INDEX") :])
    assert billing.drift() == []
    billing.load(*ALL)
    assert billing.notices == [notice]


def test_the_view_says_why_a_rule_is_slow(billing):
    billing.load(POSITIVE, rule("line", "slow", check="matches(note, note)"))
    paths = billing.rows("SELECT path, reason IS NOT NULL FROM srml.rules")
    assert paths == [("sql", False), ("python", True)]


def test_every_generated_object_has_a_comment(billing):
    billing.run("CREATE TABLE pair (a int, b int, id int REFERENCES line, PRIMARY KEY (a, b))")
    billing.load(*ALL, rule("pair", "later", check="a < ../qty", deferred="true"))
    billing.run("UPDATE srml.rulesets SET log_corrections = true")
    assert not billing.rows("""
        SELECT pg_describe_object(classid, objid, 0)
        FROM (SELECT classid, objid FROM pg_depend WHERE refobjid = 'srml'::regnamespace
              UNION SELECT tableoid, oid FROM pg_trigger WHERE NOT tgisinternal) AS ours
        WHERE (classid, objid) NOT IN (SELECT classoid, objoid FROM pg_description)
          AND objid NOT IN (SELECT objid FROM pg_depend WHERE deptype = 'i')""")


def test_a_rule_set_for_documents_is_stored_off(desk):
    assert "enforcement = 'off'" in desk.load_error(POSITIVE)
    desk.load(POSITIVE, enforcement="off")
    assert "does not fit these tables" in desk.notices[0]
    assert 'no table "line"' in desk.value("SELECT reason FROM srml.rules")
    assert "line 2" in desk.load_error(rule_file("<rules-for/>"), enforcement="off")


def test_a_database_that_is_not_in_utf8(pg_server):
    with pg_server.connect() as admin:
        admin.execute("CREATE DATABASE latin TEMPLATE template0 ENCODING 'LATIN1'")
        with pg_server.connect("latin", client_encoding="UTF8") as conn:
            desk = Desk(conn)
            desk.run(install_script())
            desk.run("""
                CREATE TABLE pâte (né text PRIMARY KEY); INSERT INTO pâte VALUES ('é');
                CREATE TABLE crêpe (id int PRIMARY KEY, né text REFERENCES pâte, goût text);
                INSERT INTO crêpe VALUES (1, 'é', 'ß\\é'), (2, 'é', NULL)""")
            value = "concat('ß\\', ../né)"
            desk.load(rule("crêpe", "goût", target="goût", value=value, mode="correct"))
            assert desk.scan("repair('rules')") == [("goût", 2, None, "ß\\é")]
            assert desk.value("INSERT INTO crêpe VALUES (3, 'é') RETURNING goût") == "ß\\é"
            assert desk.scan("violations('rules')") == desk.drift() == []
        admin.execute("DROP DATABASE latin")


def test_characters_are_not_counted_as_bytes(pg_server):
    with pg_server.connect() as admin:
        admin.execute("CREATE DATABASE bytes TEMPLATE template0 ENCODING 'SQL_ASCII'")
        with pg_server.connect("bytes", client_encoding="UTF8") as conn:
            desk = Desk(conn)
            desk.run(install_script())
            desk.run("CREATE TABLE word (text text, n int)")
            desk.load(rule("word", "n", target="n", value="string-length(text)", mode="correct"))
            assert desk.value("INSERT INTO word VALUES ('é€') RETURNING n") == 2
            assert "UTF8" in desk.value("SELECT reason FROM srml.rules")
        admin.execute("DROP DATABASE bytes")


@pytest.mark.parametrize(
    ("assertion", "cause"),
    [
        ("wait >= 2", "there is no operator interval >= integer"),
        ("stage != ('held', 'canceled')", 'did you mean "cancelled"'),
        ("count(tags) < 2", "count(unnest(tags))"),
    ],
)
def test_a_comparison_that_would_mislead_is_refused(desk, assertion, cause):
    desk.run("""CREATE TYPE stage AS ENUM ('held', 'cancelled');
                CREATE TABLE stay (wait interval, stage stage, tags text[])""")
    assert cause in desk.load_error(rule_file(rule("stay", "r", check=assertion)))
    desk.load(rule("stay", "r", check="stage = 'held' and string(wait) > 'P' and exists(tags)"))
