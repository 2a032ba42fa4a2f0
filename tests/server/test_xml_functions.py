import itertools
import json
import random

import psycopg
import pytest
from psycopg import errors

from srml_pg import RuleSet
from tests.documents.document_samples import (
    ORDER,
    ORDER_XSD,
    element,
    field,
    fixing,
    on,
    restriction,
    rule_file,
)

VALIDATE = "SELECT * FROM srml.validate_xml(%s, %s)"
COST = ("cost", "/order/item[2]/cost", 16, "15", "12", "The cost of Crème is wrong")


def store(db, name, xsd, enforcement="off"):
    db.execute(
        "INSERT INTO srml.rulesets (name, xsd, enforcement) VALUES (%s, %s, %s)",
        [name, xsd, enforcement],
    )


def one(db, query, *values):
    return db.execute(query, values).fetchone()[0]


@pytest.fixture
def orders(db):
    store(db, "orders", ORDER_XSD)
    return db


def test_validate_and_correct(orders):
    assert orders.execute(VALIDATE, ["orders", ORDER]).fetchall() == [COST]
    strict = "SELECT array_agg(rule) FROM srml.validate_xml('orders', %s, strict => true)"
    assert one(orders, strict, ORDER) == ["cost", "fee"]
    corrected = one(orders, "SELECT srml.correct_xml('orders', %s)", ORDER)
    assert corrected == ORDER.replace("<fee>3<", "<fee>0<")
    assert orders.execute(VALIDATE, ["orders", None]).fetchall() == []
    assert one(orders, "SELECT srml.correct_xml('orders', NULL)") is None


def test_a_check_refuses_what_still_needs_correcting(orders):
    orders.execute("CREATE TABLE inbox (doc xml CHECK (srml.is_valid_xml('orders', doc)))")
    correctable = ORDER.replace(">15<", ">12<")
    with pytest.raises(errors.CheckViolation):
        orders.execute("INSERT INTO inbox VALUES (%s)", [correctable])
    orders.execute("INSERT INTO inbox VALUES (srml.correct_xml('orders', %s))", [correctable])


def test_a_change_to_the_rule_set_or_its_include_is_followed(db):
    store(db, "types.xsd", rule_file("", element("r", field("a"))))
    store(
        db,
        "main",
        rule_file(on("r", fixing("a", "1.5")), '<xs:include schemaLocation="types.xsd"/>'),
    )
    correct = "SELECT srml.correct_xml('main', '<r><a>0</a></r>')"
    assert one(db, correct) == "<r><a>1.5</a></r>"
    db.execute("UPDATE srml.rulesets SET xsd = replace(xsd, 'xs:decimal', 'xs:integer')")
    assert one(db, correct) == "<r><a>2</a></r>"


@pytest.mark.parametrize(
    ("ruleset", "document", "sqlstate", "cause"),
    [
        ("ordres", "<order/>", "22023", 'did you mean "orders"'),
        ("orders", "<a/>\n<b/>", "2200M", "line 2: malformed"),
        ("orders", '<!DOCTYPE a [<!ENTITY e SYSTEM "e.txt">]><a>&e;</a>', "2200M", "never read"),
        ("orders", "<a" + "".join(f' a{n}="1"' for n in range(2001)) + "/>", "54000", "2,000 attr"),
        ("orders", "<a>" + "<![CDATA[x]]>y" * 101 + "</a>", "54000", "100 CDATA"),
        ("orders", "<b>" + "<a/>" * 1_000_000 + "</b>", "54000", "1,000,000 elements"),
        ("orders", f"<a>{('<b>' + 'x' * 1_000_000 + '</b>') * 16}</a>", "54000", "16,000,000"),
    ],
    ids=lambda value: value[:12],
)
def test_errors_name_their_cause(orders, ruleset, document, sqlstate, cause):
    with pytest.raises(psycopg.Error, match=cause) as caught:
        orders.execute(VALIDATE, [ruleset, document])
    assert caught.value.sqlstate == sqlstate


def test_a_caller_needs_the_right_to_read_the_rule_set(orders):
    orders.execute(VALIDATE, ["orders", ORDER])
    orders.execute("CREATE ROLE xml_reader; SET ROLE xml_reader")
    with pytest.raises(errors.InsufficientPrivilege):
        orders.execute(VALIDATE, ["orders", ORDER])
    orders.execute("RESET ROLE; GRANT SELECT ON srml.rulesets TO xml_reader; SET ROLE xml_reader")
    assert orders.execute(VALIDATE, ["orders", ORDER]).fetchall() == [COST]


def test_a_rule_set_that_matches_nothing_warns(db):
    store(db, "bare", rule_file(on("r", 'assert="a"')))
    notices = []
    db.add_notice_handler(lambda notice: notices.append(notice.message_primary))
    assert db.execute(VALIDATE, ["bare", '<r xmlns="urn:x"/>']).fetchall() == []
    assert "no rule matches" in notices[0]


def test_a_rule_that_was_not_checked_does_not_pass_a_check(db):
    store(db, "shapes", rule_file(on("a", """id="shape" assert="@code ~ '^x'" """)))
    assert one(db, """SELECT srml.is_valid_xml('shapes', '<a code="y"/>')""") is False
    assert "not checked" in one(db, "SELECT message FROM srml.validate_xml('shapes', '<a/>')")


def test_values_that_trouble_libxml2(db):
    nested = restriction("nested", "xs:string", '<xs:pattern value="(a|aa)*(a+)+b"/>')
    fields = field("n") + field("d", "xs:date") + field("p", "nested")
    store(db, "values", rule_file(on("r", 'assert="n > 1"'), element("r", fields) + nested))
    document = f"<r><n>{'9' * 80}.5</n><d> 2024-01-01 </d><p>{'a' * 100_000}</p></r>"
    assert [row[:2] for row in db.execute(VALIDATE, ["values", document])] == [("xsd:r/p", "/r/p")]


def test_a_timeout_stops_an_endless_rule_and_the_connection_goes_on(orders):
    endless = "every $a in i satisfies every $b in i satisfies every $c in i satisfies $a + $b > $c"
    store(orders, "endless", rule_file(on("r", f'assert="{endless}"')))
    orders.execute("SET statement_timeout = '500ms'")
    with pytest.raises(errors.QueryCanceled):
        orders.execute(VALIDATE, ["endless", "<r>" + "<i>1</i>" * 5000 + "</r>"])
    orders.execute("RESET statement_timeout")
    assert orders.execute(VALIDATE, ["orders", ORDER]).fetchall() == [COST]


def test_alternating_with_postgresqls_own_xml_functions(orders, connect, tmp_path):
    """Both use one libxml2, whose error handlers and entity loader are global."""
    private = tmp_path / "private.txt"
    private.write_text("private")
    external = f'<!DOCTYPE a [<!ENTITY e SYSTEM "{private}">]><a>&e;</a>'
    long = "<order>" + ORDER[ORDER.index("<item") : ORDER.index("</order>")] * 1000
    store(orders, "types.xsd", rule_file("", element("r", field("a"))))
    store(
        orders, "main", rule_file(on("r", 'assert="a"'), '<xs:include schemaLocation="types.xsd"/>')
    )
    table = "xmltable('/r/d' PASSING %s::xml COLUMNS d xml PATH '*', n integer PATH '@n')"
    statements = [
        ("SELECT xpath('//qty/text()', %s::xml)::text", [ORDER]),
        ("SELECT xpath('//[', %s::xml)", [ORDER]),
        ("SELECT xpath('/a', %s::xml)::text", [external]),
        ("SELECT xmlparse(DOCUMENT %s)", ["<a><b></a>"]),
        ("SELECT xml_is_well_formed_document(%s)", ["<a>&none;</a>"]),
        (VALIDATE, ["orders", ORDER]),
        (VALIDATE, ["orders", "<order><odd/></order>"]),
        (VALIDATE, ["orders", "<a/><b/>"]),
        (VALIDATE, ["orders", "<p:a/>"]),
        (VALIDATE, ["orders", external]),
        (VALIDATE, ["orders", f"{long}</order><second/>"]),
        (VALIDATE, ["main", "<r><a>x</a></r>"]),
        ("SELECT xpath('//fee/text()', srml.correct_xml('orders', %s))::text", [ORDER]),
        (
            f"SELECT v.* FROM {table}, srml.validate_xml('main', d) v",
            ["<r><d><r/></d><d><a/></d></r>"],
        ),
        (f"SELECT srml.is_valid_xml('main', d) FROM {table}", ['<r><d><r/></d><d n="x"/></r>']),
    ]

    def session():
        conn = connect(orders)
        notices = []
        conn.add_notice_handler(lambda notice: notices.append(notice.message_primary))

        def outcome(number):
            notices.clear()
            try:
                return conn.execute(*statements[number]).fetchall(), notices.copy()
            except psycopg.Error as error:
                assert not conn.broken
                return error.sqlstate, error.diag.message_primary, error.diag.message_detail

        return outcome

    numbers = range(len(statements))
    alone = [session()(number) for number in numbers]
    assert "private<" not in str(alone)
    assert "out of sync" not in str(alone)
    for first in (0, 5):
        outcome = session()
        pairs = (
            itertools.product(numbers, repeat=2) if first else zip(numbers, numbers, strict=True)
        )
        for number in (first, *itertools.chain.from_iterable(pairs)):
            assert outcome(number) == alone[number], statements[number][0]


def test_the_same_data_gets_the_same_verdicts_as_rows_and_as_a_document(db):
    db.execute("CREATE TABLE bill (id integer PRIMARY KEY, total numeric)")
    db.execute(
        "CREATE TABLE line (id integer PRIMARY KEY, bill_id integer REFERENCES bill,"
        " code text, qty integer, price numeric, due date)"
    )
    types = {"code": "code", "qty": "xs:nonNegativeInteger", "price": "money", "due": "xs:date"}
    identified = '<xs:attribute name="id"/>'
    xsd = rule_file(
        on("bill", 'id="total" target="@total" value="sum(line/(qty * price))"')
        + on(
            "line",
            'id="unit" assert="price div qty &lt; 3" message="Line #{@id} costs #{price}"',
            "id=\"due\" assert=\"due - '2024-02-01' &lt;= 28 or starts-with(code, 'B')\"",
            'id="share" assert="qty * 2 >= max(../line/qty)"',
        ),
        element(
            "bill",
            '<xs:element ref="line" minOccurs="0" maxOccurs="unbounded"/>',
            f'{identified}<xs:attribute name="total" type="xs:decimal"/>',
        )
        + element("line", "".join(field(*t, 'minOccurs="0"') for t in types.items()), identified)
        + restriction("code", "xs:string", '<xs:pattern value="\\p{Lu}\\d"/>')
        + restriction("money", "xs:decimal", '<xs:fractionDigits value="2"/>'),
    )
    choices = {
        "code": ("A1", "B2", "É3", "b2", " A1", None),
        "qty": ("0", "1", "2", "5", "-1", None),
        "price": ("0.1", "2.50", "2.505", "9" * 40, None),
        "due": ("2024-02-29", "2024-03-01", None),
    }
    pick, documents = random.Random(2), []
    for bill in range(40):
        total, lines = pick.choice(("0", "2.5")), ""
        db.execute("INSERT INTO bill VALUES (%s, %s)", [bill, total])
        for line in range(bill * 10, bill * 10 + pick.randint(0, 3)):
            row = {name: pick.choice(values) for name, values in choices.items()}
            db.execute(
                "INSERT INTO line VALUES (%s, %s, %s, %s, %s, %s)", [line, bill, *row.values()]
            )
            fields = "".join(f"<{n}>{v}</{n}>" for n, v in row.items() if v is not None)
            lines += f'<line id="{line}">{fields}</line>'
        documents.append(f'<bill id="{bill}" total="{total}">{lines}</bill>')
    store(db, "bills", xsd, "enforce")

    rules, columns = RuleSet.from_string(xsd), "rule, found, expected, message"
    as_rows = db.execute(f"SELECT {columns} FROM srml.violations('bills')").fetchall()
    in_server = f"SELECT {columns} FROM unnest(%s::xml[]) d, srml.validate_xml('bills', d)"
    in_client = [
        (v.rule, v.found, v.expected, v.message)
        for document in documents
        for v in rules.validate(document).violations
    ]
    assert db.execute(in_server, [documents]).fetchall() == in_client
    assert sorted(as_rows, key=json.dumps) == sorted(in_client, key=json.dumps)
    assert len({row[0] for row in as_rows}) == 7


def test_a_declaration_counts_as_a_line(orders):
    (found,) = orders.execute(VALIDATE, ["orders", f'<?xml version="1.0"?>\n{ORDER}']).fetchall()
    assert found[2] == orders.execute(VALIDATE, ["orders", ORDER]).fetchone()[2] + 1
