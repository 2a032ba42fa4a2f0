"""A spelling from SQL means what it does there, or the load says what to write instead."""

import psycopg
import pytest

from srml_pg.client.compiled import compile_script
from srml_pg.errors import RuleSetError
from srml_pg.rules.reader import read_definition
from tests.forms import rule, rule_file, site_for

TABLE = """
CREATE TABLE t (
    id int PRIMARY KEY, a int, b int, k int NOT NULL DEFAULT 0, "createdBy" text, s text, up bool,
    sure bool NOT NULL DEFAULT true, d date, ts timestamptz, tags text[], j jsonb, raw json,
    dur interval, during tstzrange, uid uuid)"""


@pytest.fixture
def t(desk):
    desk.run(TABLE)
    return desk


def assertion(text, on="update"):
    return rule("t", "r", check=text, **({"on": on} if on else {}))


@pytest.mark.parametrize(
    ("text", "spelling"),
    [
        ('"createdBy" IS NOT NULL', "Write createdBy for the column"),
        ('"s" <> "u"', "Write s for the column"),
        ("(a, b) = (1, 2)", "a = 1 and b = 2"),
        ("(a, b) IN ((1, 2), (3, 4))", "a = 1 and b = 2"),
        ("(a, b) < (k, id)", "not as rows"),
        ("a > 0 --b", "(: a comment :)"),
        ("not(a) = 1", "not(a = b)"),
        ("not(s) IS NULL", "a IS NOT NULL"),
        ("(a | b) = 3", "int8or"),
        ("coalesce(a > 0, true)", "IS NOT FALSE"),
        ("(a = b) IS NULL", "IS UNKNOWN"),
        ("(a, b) IS NOT NULL", "a IS NOT NULL and b IS NOT NULL"),
        ("a/nullif(NEW.b, 0) > 1", "a div"),
        ("a/current()/b > 1", "a div"),
        ("a / ../a > 1", "a div ../"),
        ("exists(current()[s = s])", "NEW.s"),
        ("not('x' IN (tags))", "= ANY(tags)"),
        ("raw <> '{}'", "compared as text"),
        ("raw['k'] IS NULL", "do not look inside"),
        ("not(up)", "up IS FALSE"),
        ("NOT up", "up IS NOT TRUE"),
        ("a != $old/a", "a IS DISTINCT FROM OLD.a"),
        ("OLD.s = NEW.s", "s IS NOT DISTINCT FROM OLD.s"),
        ("pg_has_role('pg_monitor', 'member')", "pg_has_role(current_user, ...)"),
    ],
)
def test_a_spelling_that_would_surprise_loads_with_a_warning(t, text, spelling):
    t.load(assertion(text))
    (warning,) = t.notices
    assert warning.startswith('WARNING: rules, line 2, rule "r": ') and spelling in warning


def test_a_plain_rule_loads_in_silence(t):
    for text in [
        's = "text" and a IN (1, 2) and (a, b) = (1, 2, 3) and a - -b > 0',
        "not(sure) and not(a = 1) and up IS NOT TRUE and k != OLD.k",
        "exists((a, b)) and (a, b) IS NULL and a/(. + NEW.b) > a * 1.0 / 2",
        "a[. > 0]/../b > 1",
        "tags[contains(., 'x')] and j[exists(current()/a)]",
        "a IS DISTINCT FROM OLD.a and (empty(up) or not(up))",
        "ts - '2024-01-31' < 3 and ts + '2' > d and up = 1 and uid != s and a < '7'",
    ]:
        t.load(assertion(text))
    assert t.notices == []


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("d <= 'today'", "current_date"),
        ("d > 2020-01-01", "written in quotes"),
        ("d > '01/02/2020'", "'2024-01-31'"),
        ("d > DATE '01/02/2020'", "'2024-01-31'"),
        ("a IN (1, 'two')", "'two' cannot be read as a number"),
        ("a + 'one' > 0", "'one' cannot be read as a number"),
        ("round(a, 'two') > 0", "'two' cannot be read as a number"),
        ("a / 2 > 0", "div(a, b) to drop it"),
        ("(a + length(s)) / b > 0", "div(a, b) to drop it"),
        ("NEW.a / NEW.b > 0", "a div"),
        ("a | 4 = a", "int8or"),
        ("~s = s", "there is no operator ~ text"),
        ("s[1:2] = s", "only one array can be sliced"),
        ('a COLLATE "C" > 0', "integer has no collation"),
        ('s COLLATE "C" > s COLLATE "POSIX"', "two different collations"),
        ("s COLLATE nothing > s", "there is no collation nothing"),
        ("abs(dur) > 0", "abs() takes no interval"),
        ("up = 'maybe'", "cannot be read as a boolean"),
        ("uid = 'abc'", "cannot be read as a uuid"),
        ("up = s", "a boolean cannot be compared with a text"),
        ("j <> '{a}'", "invalid input syntax for type json"),
        ("dur = 'soon'", "invalid input syntax for type interval"),
        ("during && '[now,)'", "is no fixed tstzrange"),
        ("s ~ '('", "invalid regular expression"),
        ("a::numeric(0) > 0", "precision"),
        ("left(s, 'x') = s", "invalid input syntax for type integer"),
        ("ts < now()", 'now() is not IMMUTABLE, which a rule without "on" needs'),
        ("s = current_user", "current_user is not IMMUTABLE"),
        ("ts + interval '1 day' > ts", "AT TIME ZONE"),
        ("ts::date = d", "AT TIME ZONE"),
        ("cuont(a) > 0", 'did you mean "count"'),
        ("lower(a) = s", "there is no function lower(integer)"),
        ("up && sure", 'write "and"'),
        ("a::nothing", 'there is no type "nothing"'),
        ("j::date = d", "jsonb cannot be cast to date"),
        ("exists(jsonb_each(j))", "gives record"),
    ],
)
def test_what_can_never_work_is_refused_in_both_forms(t, text, advice):
    assert advice in t.load_error(assertion(text, on=None))
    with pytest.raises(RuleSetError) as caught:
        compile_script(t.conn, "rules", read_definition(rule_file(assertion(text, on=None))))
    assert advice in f"{caught.value} {caught.value.hint}"


def test_a_stored_rule_that_can_never_work_still_loads(t):
    t.load(assertion("d <= 'today'"), enforcement="off")
    t.switch("enforce")
    t.run("SELECT srml.add_rule('rules', 'more', 't', assert => 'a > 0')")
    t.run("ALTER TABLE t ADD c int; SELECT srml._rebuild()")
    assert len(t.notices) == 4 and all("cannot be read as a date" in each for each in t.notices)


def test_a_change_of_type_cannot_make_a_rule_that_never_works(t):
    t.load(assertion("s < 'x'"))
    assert "json" in t.error("2BP01", "ALTER TABLE t ALTER s TYPE json USING NULL")


def test_a_stamp_is_told_that_a_total_lags_behind_its_statement(desk):
    desk.run("""CREATE TABLE till (id int PRIMARY KEY, last int);
                CREATE TABLE slip (id int PRIMARY KEY, till_id int REFERENCES till, no int);
                CREATE INDEX ON slip (till_id)""")
    last = rule("till", "last", target="last", value="max(slip/no)", mode="correct")
    stamp = {"on": "insert", "target": "no", "mode": "correct"}
    desk.load(last, rule("slip", "no", value="coalesce(max(../slip/no), 0) + 1", **stamp))
    assert desk.notices == []
    desk.load(last, rule("slip", "no", value="../last + 1", **stamp))
    (warning,) = desk.notices
    assert "public.till.last, which does not yet take in the earlier rows" in warning


def test_a_stamp_about_a_change_is_warned_of_a_total_in_its_own_row(desk):
    desk.run("""CREATE TABLE bill (id int PRIMARY KEY, total int NOT NULL, approved bool NOT NULL,
                                   paid int);
                CREATE TABLE item (bill_id int REFERENCES bill, amount int)""")
    desk.run("CREATE INDEX ON item (bill_id)")
    total = rule("bill", "total", target="total", value="sum(item/amount)", mode="correct")

    def stamp(value):
        return rule("bill", "paid", target="paid", value=value, mode="correct", on="update")

    desk.load(total, rule("bill", "limit", check="OLD.approved or total <= 9", on="update"))
    desk.load(total, stamp("if (OLD.approved) then OLD.paid else sum(item/amount)"))
    desk.load(total, stamp("if (total = OLD.total) then OLD.paid else total"))
    assert desk.notices == []
    desk.load(total, stamp("if (OLD.approved) then OLD.paid else total"))
    (warning,) = desk.notices
    assert "refused if this stamp has read total before it was corrected" in warning


def test_a_rule_with_on_is_warned_of_a_deferred_total(desk):
    desk.run("""CREATE TABLE bill (id int PRIMARY KEY, total int NOT NULL);
                CREATE TABLE item (bill_id int NOT NULL REFERENCES bill, amount int)""")
    desk.run("CREATE INDEX ON item (bill_id)")
    summed = {"target": "total", "value": "sum(item/amount)", "mode": "correct"}
    total = rule("bill", "total", **summed, deferred="true")
    desk.load(total, rule("item", "cap", check="../total < 9", on="insert", deferred="true"))
    assert desk.notices == []
    desk.load(total, rule("item", "cap", check="../total < 9", on="insert"))
    (warning,) = desk.notices
    assert "public.bill.total, which is not corrected until the commit" in warning
    desk.notices.clear()
    desk.load(total, rule("bill", "empty", check="total = 0", on="delete", deferred="true"))
    assert desk.notices == [warning.replace("cap", "empty")]


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        ("bill", {"check": "shut = OLD.shut or OLD.total = 0"}, "the old value of total may lack"),
        ("bill", {"check": "total >= OLD.total"}, None),
        ("bill", {"check": "total < 9", "on": "insert", "deferred": "true"}, "as it was when"),
        ("bill", {"check": "total = 0", "on": "insert"}, None),
        ("item", {"check": "seen + amount >= 0", "on": "insert"}, "does not yet take in"),
        ("item", {"check": "../total >= 0", "on": "insert"}, None),
    ],
)
def test_an_assertion_with_on_is_warned_of_a_total_that_comes_too_late(desk, table, options, words):
    desk.run("""CREATE TABLE bill (id int PRIMARY KEY, total int NOT NULL, shut bool NOT NULL);
                CREATE TABLE item (id int PRIMARY KEY, bill_id int NOT NULL REFERENCES bill,
                                   amount int NOT NULL, seen int NOT NULL);
                CREATE INDEX ON item (bill_id)""")
    desk.load(
        rule("bill", "total", target="total", value="sum(item/amount)", mode="correct"),
        rule("item", "seen", target="seen", value="../total", mode="correct"),
        rule(table, "r", **{"on": "update"} | options),
    )
    assert [words in each for each in desk.notices] == [True] * bool(words)


def test_a_stamp_is_warned_that_a_row_without_a_key_does_not_see_itself(desk):
    desk.run("""CREATE TABLE till (id int PRIMARY KEY);
                CREATE TABLE slip (till_id int REFERENCES till, amount int, no int);
                CREATE INDEX ON slip (till_id)""")
    stamp = {"on": "insert", "target": "no", "mode": "correct"}
    desk.load(rule("slip", "no", value="coalesce(max(../slip/no), 0) + 1", **stamp))
    assert desk.notices == []
    desk.load(rule("slip", "no", value="sum(../slip/amount)", **stamp))
    (warning,) = desk.notices
    assert "public.slip has no key" in warning


def test_a_text_for_a_target_of_another_type_is_warned_of(desk):
    desk.run("CREATE TABLE job (minutes int NOT NULL, takes interval)")
    takes = {"target": "takes", "mode": "correct"}
    desk.load(rule("job", "takes", value="make_interval(mins => minutes)", **takes))
    assert desk.notices == []
    desk.load(rule("job", "takes", value="concat(minutes, ' minutes')", **takes))
    (warning,) = desk.notices
    assert "just how interval prints its value" in warning


@pytest.mark.parametrize(
    ("target", "value", "words"),
    [
        ("cap", "least(cap, total)", "may keep what public.node.total gave it"),
        ("cap", "if (total > 9) then 0 else cap", "may keep what public.node.total gave it"),
        ("cap", "least(cap, ../cap)", "may keep what public.node.cap gave it"),
        ("cap", "max(node[total <= NEW.cap]/total)", "may keep what public.node.total gave it"),
        ("cap", "least(own, ../cap, total)", None),
        ("cap", "least(cap, sum(node/own))", None),
        ("cap", "total + count(node[cap > 0])", None),
        ("cap", "date_part('day', at AT TIME ZONE 'EST')", 'what the zone "EST" means'),
        ("cap", "date_part('day', at AT TIME ZONE 'Asia/Tokyo')", None),
    ],
)
def test_a_correction_is_warned_of_what_can_change_its_outcome(desk, target, value, words):
    desk.run("""CREATE TABLE node (id int PRIMARY KEY, up int REFERENCES node, own int NOT NULL,
                                   total int NOT NULL, cap int NOT NULL, at timestamptz NOT NULL);
                CREATE INDEX ON node (up)""")
    desk.load(
        rule("node", "total", target="total", value="own + sum(node/total)", mode="correct"),
        rule("node", "r", target=target, value=value, mode="correct"),
    )
    assert [words in each for each in desk.notices] == [True] * bool(words)


def test_a_compiled_script_warns_as_it_is_applied(t):
    script = compile_script(t.conn, "rules", read_definition(rule_file(assertion("not(up)"))))
    assert "-- WARNING: " in script
    with t.conn.transaction(force_rollback=True):
        t.run(script.replace("BEGIN;", "", 1).removesuffix("COMMIT;\n"))
    assert any(each.startswith("WARNING") and "up IS FALSE" in each for each in t.notices)


def test_a_literal_means_the_same_in_any_session(t):
    t.run("SET TimeZone = 'Asia/Tokyo'; SET DateStyle = 'SQL, DMY'")
    t.load(assertion("during <@ '[2024-01-02,)'", on=None))
    assert t.value("SHOW TimeZone") == "Asia/Tokyo"
    t.run("INSERT INTO t (id, during) VALUES (1, '[2024-01-02 00:00Z,)')")
    assert t.broken("INSERT INTO t (id, during) VALUES (2, '[2024-01-01 23:00Z,)')") == ["r"]


def test_beside_the_clock_a_time_without_a_zone_is_the_writers(desk):
    desk.run("CREATE TABLE u (made timestamp DEFAULT now(), seen timestamp, day date)")
    desk.load(
        rule("u", "past", on="insert", check="(made, made) <= now() and now() - made = 0"),
        rule("u", "seen", on="insert", target="seen", value="now()", mode="correct"),
        rule("u", "day", on="insert", target="day", value="now()", mode="correct"),
    )
    for zone in ("Pacific/Kiritimati", "Pacific/Pago_Pago"):
        desk.run(f"SET TimeZone = '{zone}'")
        assert desk.value("INSERT INTO u DEFAULT VALUES RETURNING seen = made AND day = made::date")


def test_a_column_keeps_a_name_that_sql_has_a_meaning_for(desk):
    desk.run('CREATE TABLE u ("current_user" text, "old.a" int, "new" int, "old" int)')
    desk.load(rule("u", "r", check="current_user = 'x' and old.a = 1 and new IS DISTINCT FROM old"))
    desk.run("INSERT INTO u VALUES ('x', 1, 1, 2)")
    assert desk.broken("INSERT INTO u VALUES ('x', 1, 2, 2)") == ["r"]


@pytest.mark.parametrize("form", ["extension", "compiled"])
def test_a_key_that_finds_no_parent_is_not_called_null(form, request):
    site = site_for(form, request)
    site.run("CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE b (id int PRIMARY KEY, a_id int)")
    link = '<reference root="a" root_key="id" child="b" child_key="a_id"/>'
    site.load(f"<database><references>{link}</references></database>", rule("b", "r", check=".."))
    for key, hinted in (("7", False), ("NULL", True)):
        with pytest.raises(psycopg.errors.CheckViolation) as caught:
            site.run(f"INSERT INTO b VALUES (1, {key})")
        assert ("NULL in a_id" in (caught.value.diag.message_hint or "")) is hinted
