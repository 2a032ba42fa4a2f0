"""Axes, keys and the mini-DOM, in generated SQL and in the evaluator."""

import pytest
from lxml import etree

from srml_pg.limits import MAX_DEPTH
from tests.desk import ALL, line
from tests.forms import rule


@pytest.fixture(params=["on", "off"], ids=["sql", "python"])
def either(request, desk):
    desk.run(f"SET srml.generated_sql = {request.param}")


def test_axes(billing, either):
    billing.run("; ".join(line(n, 1 + n // 4, qty=n) for n in (5, 3, 1, 2, 4)))
    billing.run("UPDATE invoice SET note = 'n' || id")
    cases = [
        ("line", "ancestor::customer/credit", "1000"),
        ("line", "qty/ancestor::invoice/note", "n1"),
        ("line", "ancestor-or-self::line/qty", "2"),
        ("line", "preceding-sibling::line[1]/qty", "1"),
        ("line", "sum(following-sibling::line/qty)", "3"),
        ("line", "../line[last()]/qty", "3"),
        ("line", "count(../../invoice/line[qty > current()/qty])", "3"),
        ("line", "self::line/@qty/text()", "2"),
        ("customer", "sum(descendant::line/qty)", "15"),
        ("customer", "count(.//line[1])", "2"),
        ("customer", "descendant::line[4]/qty", "4"),
    ]
    rules = [
        rule(root, f"r{n:02}", check="false()", message=f"#{{{path}}}")
        + rule(root, f"t{n:02}", check=f"string({path}) != '{value}'")
        for n, (root, path, value) in enumerate(cases)
    ]
    billing.load(*rules, enforcement="off")
    found = billing.rows("""SELECT rule, message FROM srml.violations('rules') WHERE
        (relation, key ->> 'id') IN (('public.line', '2'), ('public.customer', '1'))
        ORDER BY rule""")
    assert [message for id, message in found if id[0] == "r"] == [value for *_, value in cases]
    assert sum(id[0] == "t" for id, _ in found) == len(cases)


def test_a_table_that_is_its_own_parent(desk, either):
    desk.run("CREATE TABLE part (id int PRIMARY KEY, whole int REFERENCES part, depth int)")
    desk.load(
        rule("part", "depth", target="depth", value="coalesce(../depth + 1, 0)", mode="correct"),
        rule("part", "two", check="count(part) <= 2"),
    )
    desk.run("INSERT INTO part VALUES (3, 2), (2, 1), (1, NULL), (4, 1)")
    assert desk.column("SELECT depth FROM part ORDER BY id") == [0, 1, 2, 1]
    assert desk.broken("INSERT INTO part VALUES (5, 1)") == ["two"]


KEYS = {
    "text": ("'a\"\\b'", "'a\"\\b'"),
    "char(4)": ("'a'", "'a  '"),
    "uuid": ("'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'",) * 2,
    "mood": ("'sad'",) * 2,
    "code": ("'abc'",) * 2,
    "citext": ("'Abc'", "'aBC'"),
    "text COLLATE any_case": ("'Abc'", "'aBC'"),
    "numeric": ("1.0", "1.000"),
    "float8": ("0.1::float8 + 0.2",) * 2,
    "timestamptz": ("'0044-03-15 10:00:00.5+01 BC'",) * 2,
    "date": ("'infinity'",) * 2,
    "interval": ("'1 day'", "'24 hours'"),
    "bytea": ("'\\x00ff'",) * 2,
    "jsonb": ("'{\"a\": [1]}'",) * 2,
    "int[]": ("'{1,2}'",) * 2,
}


def test_keys_of_any_type(desk, either):
    desk.run("""CREATE EXTENSION citext; CREATE TYPE mood AS ENUM ('sad');
        CREATE DOMAIN code AS varchar(3) NOT NULL;
        CREATE COLLATION any_case
            (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
        SET DateStyle = 'SQL, DMY'; SET TimeZone = 'Asia/Kathmandu'; SET extra_float_digits = -3""")
    columns = ", ".join(f"k{n} {kind}" for n, kind in enumerate(KEYS))
    key = ", ".join(f"k{n}" for n in range(len(KEYS)))
    parent, child = (", ".join(values[side] for values in KEYS.values()) for side in (0, 1))
    desk.run(f"""
        CREATE TABLE box ({columns}, n int, size int, PRIMARY KEY ({key}));
        CREATE TABLE thing ({columns}, id int, size int, PRIMARY KEY ({key}, id),
                            FOREIGN KEY ({key}) REFERENCES box);
        INSERT INTO box VALUES ({parent}, 9, 7); INSERT INTO thing VALUES ({child}, 1)""")
    desk.load(
        rule("box", "n", target="n", value="count(thing)", mode="correct"),
        rule("thing", "size", target="size", value="../size + count(../thing)", mode="correct"),
    )
    changes = "SELECT rule, found, expected FROM srml.{}('rules') ORDER BY 1"
    expected = [("n", "9", "1"), ("size", None, "8")]
    assert desk.rows(changes.format("violations")) == expected
    context = "SELECT srml.context('box', key) FROM srml.violations('rules') WHERE rule = 'n'"
    desk.run("RESET extra_float_digits")
    assert "<thing " in desk.value(context)
    assert desk.rows(changes.format("repair")) == expected
    assert desk.value(f"INSERT INTO thing VALUES ({child}, 2) RETURNING size") == 9
    desk.run("UPDATE box SET size = 10")
    assert desk.rows("SELECT n, t.size FROM box, thing t") == [(2, 12)] * 2


@pytest.mark.parametrize(
    ("type", "keys"),
    [
        ("step", ("start", "end", "middle")),
        ('text COLLATE "und-x-icu"', ("a", "C", "b")),
        ("inet", ("10.0.0.1", "10.0.0.10", "10.0.0.9")),
    ],
)
def test_a_new_row_takes_its_place_among_siblings_in_the_keys_own_order(desk, either, type, keys):
    desk.run(f"""CREATE TYPE step AS ENUM ('start', 'middle', 'end');
        CREATE TABLE job (id int PRIMARY KEY); INSERT INTO job VALUES (1);
        CREATE TABLE stage (step {type} PRIMARY KEY, job_id int REFERENCES job, place int)""")
    value = "count(preceding-sibling::stage)"
    desk.load(rule("stage", "place", target="place", value=value, mode="correct"))
    put = "INSERT INTO stage VALUES (%s, 1) RETURNING place"
    assert [desk.value(put, step) for step in keys] == [0, 1, 1]


def test_context_is_the_row_among_all_that_its_rules_read(billing):
    billing.load(*ALL)
    billing.run(f"{line(2, qty=2)}; {line(1)}; {line(3, 3)}")
    context = "SELECT srml.context(%s, %s)"
    invoice = etree.fromstring(billing.value(context, "line", '{"ID": 2}'))
    assert (invoice.tag, invoice.get("total")) == ("invoice", "30")
    assert [dict(row.attrib) for row in invoice] == [
        {"amount": "10", "id": "1", "invoice_id": "1", "price": "10", "qty": "1"},
        {"amount": "20", "id": "2", "invoice_id": "1", "price": "10", "qty": "2"},
    ]
    customer = etree.fromstring(billing.value(context, "invoice", "1"))
    assert customer.xpath("invoice/@id") == ["1", "2"]
    assert billing.value(context, "line", "99") is None
    assert '{"id": "..."}' in billing.error("22023", context, "line", '{"number": 1}')
    billing.switch("off")
    assert "no rule in force" in billing.error("22023", context, "line", "1")


def test_names_and_text_that_xml_cannot_hold(desk, either):
    desk.run(
        """CREATE TABLE "2 t" (id int PRIMARY KEY, "unit price" int, "xmlns" text, "#n" int)"""
    )
    value = 'string-length(xmlns) + @"#n"'
    desk.load(rule('"2 t"', "x", target='@"unit price"', value=value, mode="correct"))
    assert (
        desk.value("""INSERT INTO "2 t" VALUES (1, 0, E'a\\x01<', 1) RETURNING "unit price\"""")
        == 4
    )
    row = etree.fromstring(desk.value("""SELECT srml.context('"2 t"', '1')"""))
    assert (row.tag, row.get("unit_x0020_price")) == ("_x0032__x0020_t", "4")
    assert row.get("_x0078_mlns") == "a\ufffd<"


def nested(pattern, levels, seed):
    for _ in range(levels):
        seed = pattern.format(seed)
    return seed


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (nested("{} + 1", MAX_DEPTH - 1, "qty"), MAX_DEPTH),
        (nested("abs({})", MAX_DEPTH - 1, "qty"), 1),
        (nested("if (qty = 2) then 0 else {}", MAX_DEPTH - 2, "qty"), 1),
        (f"count({nested('self::line[{}]', MAX_DEPTH - 2, 'qty')})", 1),
        (f"number({nested('some $x in qty satisfies {}', MAX_DEPTH - 2, '$x')})", 1),
        (nested("qty/../{}", MAX_DEPTH // 2 - 1, "qty"), 1),
    ],
    ids=["operators", "calls", "conditions", "predicates", "quantifiers", "steps"],
)
def test_the_deepest_expressions_are_enforced(billing, value, expected):
    billing.load(rule("line", "deep", target="amount", value=value, mode="correct"))
    assert billing.value(line(1) + " RETURNING amount") == expected
    assert billing.value("SELECT (srml.corrected(l)).amount FROM line l") == expected
