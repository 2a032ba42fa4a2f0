"""Which table, column or link a name finds, and what the error says when it finds none or two."""

import pytest

from tests.desk import ALL, POSITIVE, line, xsd
from tests.forms import rule


def references(*listed):
    elements = (" ".join(f'{name}="{value}"' for name, value in each.items()) for each in listed)
    inner = "".join(f"<reference {element}/>" for element in elements)
    return f"<database><references>{inner}</references></database>"


def test_a_bad_rule_set_names_its_line_and_leaves_the_rules_in_force(billing):
    billing.load(POSITIVE)
    attribute = '<attribute name="qyt" type="int"/>'
    field = f'<element name="line"><complexType>{attribute}</complexType></element>'
    assert 'line 2, rule "xsd:line/qyt"' in billing.load_error(xsd(field))
    for part, advice in [
        ('<rules-for root="line"><rul assert="qty > 0"/></rules-for>', 'did you mean "rule"'),
        ('<rules-for root="line"><rule asert="qty > 0"/></rules-for>', 'did you mean "assert"'),
        ('<rules-for root="line"><rule assert="qty < 0"/></rules-for>', "<"),
        (rule("lien", "x", check="qty > 0"), 'did you mean "line"'),
        (rule("line", "x", check="qyt > 0"), 'did you mean "qty"'),
        (rule("line", "x", check="qty > 0", message="#{prise}"), 'did you mean "price"'),
        (rule("line", "x", target="amuont", value="1"), 'did you mean "amount"'),
        (rule("invoice", "x", check="exists(lines)"), 'did you mean "line"'),
        (rule("line", "x", check="parent::invoise/total"), 'did you mean "invoice"'),
        (rule("line", "x", check="../../../id"), "public.customer has no parent"),
        (rule("line", "x", check="count(/line) < 9"), "Write //name"),
        (rule("invoice", "x", check="sum(line) < 9"), "a row of public.line is used as a value"),
        (rule("line", "x", check="count(following::line) < 9"), "does not name the rows"),
        (rule("invoice", "x", target="line/qty", value="1"), "must be a column"),
        ('<database><tables><table name="line" key="di"/></tables></database>', '"id"'),
        (
            references({"root": "line", "root_key": "id", "child": "invoice", "child_key": "note"}),
            "cannot refer",
        ),
    ]:
        error = billing.load_error(POSITIVE, part)
        assert error.startswith("rules, line 3") and advice in error, error
    assert billing.broken(line(1, qty=0)) == ["positive"]
    assert billing.value("SELECT count(*) FROM srml.history") == 1


def test_names_match_exactly_then_by_case_then_without_underscores(desk):
    desk.run("""CREATE TABLE order_line (ab int, "AB" int, has_tax int, hastax_ int,
                                         "Net" int, n_et int, unit_price int)""")
    for written, column in [
        ("ab", "ab"),
        ("AB", "AB"),
        ("net", "Net"),
        ("unitPrice", "unit_price"),
    ]:
        desk.load(rule("OrderLine", "x", target=written, value="1"))
        assert desk.value("SELECT target FROM srml.rules") == column
    for written, both in [("Ab", "AB or ab"), ("hasTax", "has_tax or hastax_")]:
        assert f"could be {both}" in desk.load_error(rule("order_line", "x", check=written))
    desk.run("CREATE TABLE orderline_ (n int)")
    assert "could be" in desk.load_error(rule("Order_Line_", "x", check="n"))


def test_tables_are_found_by_the_writers_path_once(desk):
    desk.run("""CREATE SCHEMA a; CREATE SCHEMA "B b";
                CREATE TABLE a.t (n int); CREATE TABLE a.u (n int);
                CREATE TABLE "B b".t (n int); CREATE TABLE "B b"."x.y" (n int);
                CREATE TEMP TABLE t (n int)""")
    assert 'did you mean "a.u"' in desk.load_error(rule("u", "x", check="n > 0"))
    desk.run("SET search_path = pg_temp, a")
    desk.load(rule("t", "x", check="n > 0"), rule('"B b"."x.y"', "y", check="n > 0"))
    desk.run('SET search_path = "B b"')
    desk.switch("off")
    desk.switch("enforce")
    desk.run("SELECT srml.add_rule('rules', 'z', 't', assert => 'n < 9'); RESET search_path")
    assert desk.column("SELECT relation::text FROM srml.rules") == ["a.t", '"B b"."x.y"', "a.t"]


def test_what_cannot_be_enforced_is_refused(desk):
    desk.run("""
        CREATE VIEW v AS SELECT 1 AS n; CREATE MATERIALIZED VIEW m AS SELECT 1 AS n;
        CREATE FOREIGN DATA WRAPPER nothing; CREATE SERVER nowhere FOREIGN DATA WRAPPER nothing;
        CREATE FOREIGN TABLE f (n int) SERVER nowhere; CREATE TEMP TABLE t (n int);
        CREATE TABLE base (n int); CREATE TABLE heir () INHERITS (base);
        CREATE TABLE p (n int) PARTITION BY LIST (n);
        CREATE TABLE p1 PARTITION OF p FOR VALUES IN (1);
        CREATE TABLE a (id int PRIMARY KEY); CREATE TABLE keyless (n int REFERENCES a)""")
    desk.load(rule("p", "x", check="n > 0"))
    far = "CREATE FOREIGN TABLE p2 PARTITION OF p DEFAULT SERVER nowhere"
    assert "foreign table as a partition" in desk.error("2BP01", far)
    for table, cause in [
        ("v", "is a view"),
        ("m", "is a materialized view"),
        ("f", "is a foreign table"),
        ("t", "is a temporary table"),
        ("base", "inheritance"),
        ("p1", "is a partition"),
        ("pg_catalog.pg_class", "no table"),
        ("srml.rulesets", "no table"),
    ]:
        assert cause in desk.load_error(rule(table, "x", check="n > 0"))
    assert "has no key" in desk.load_error(rule("keyless", "x", check="n = ../id"))
    desk.run('ALTER TABLE a RENAME id TO "two\nlines"')
    assert "line end" in desk.load_error(rule("a", "x", check="exists(keyless)"))
    desk.run("DROP FOREIGN DATA WRAPPER nothing CASCADE")


def test_two_links_between_the_same_tables_are_named(desk):
    desk.run("""CREATE TABLE account (id int PRIMARY KEY, open bool DEFAULT true);
                CREATE TABLE transfer (id serial PRIMARY KEY, payer_id int REFERENCES account,
                                       payee_id int REFERENCES account, amount int);
                INSERT INTO account VALUES (1, true), (2, true), (3, false)""")
    desk.load(rule("transfer", "positive", check="amount > 0"))
    error = desk.load_error(rule("account", "x", check="exists(transfer)"))
    assert "transfer (by payee_id) or transfer (by payer_id)" in error and "child_as" in error
    link = {"root": "account", "root_key": "id", "child": "transfer"}
    database = references(
        link | {"child_key": "payer_id", "root_as": "payer", "child_as": "sent"},
        link | {"child_key": "payee_id", "root_as": "payee", "child_as": "received"},
    )
    assert "parent::name" in desk.load_error(database, rule("transfer", "x", check="../open"))
    siblings = rule("transfer", "x", check="preceding-sibling::transfer")
    assert "several sets of siblings" in desk.load_error(database, siblings)
    desk.load(
        database,
        rule("account", "covered", check="sum(sent/amount) <= 10 + sum(received/amount)"),
        rule("transfer", "open", check="parent::payee/open"),
    )
    send = "INSERT INTO transfer (payer_id, payee_id, amount) VALUES "
    desk.run(send + "(1, 2, 10), (2, 1, 15)")
    assert desk.broken(send + "(2, 1, 6)") == ["covered"]
    assert desk.broken(send + "(1, 3, 1)") == ["open"]


def test_a_column_and_a_child_table_of_one_name(billing):
    billing.run("ALTER TABLE invoice ADD line int")
    assert "@line for the column" in billing.load_error(rule("invoice", "x", check="line"))
    billing.load(rule("invoice", "x", check="empty(@line)"))
    assert billing.broken("UPDATE invoice SET line = 1 WHERE id = 1") == ["x"]


@pytest.mark.parametrize("sql", ["on", "off"])
def test_a_declared_reference_needs_no_foreign_key(desk, sql):
    desk.run(f"""SET srml.generated_sql = {sql};
                 CREATE TABLE a (x int, y varchar(5), n int, PRIMARY KEY (y, x));
                 CREATE TABLE b (p bigint, q text)""")
    link = {"root": "a", "root_key": "x y", "child": "b", "child_key": "p q"}
    count = rule("a", "n", target="n", value="count(b)", mode="correct")
    loose = references(link | {"root_key": "x", "child_key": "p"})
    assert "CREATE UNIQUE INDEX" in desk.load_error(loose, count)
    desk.load(references(link), count)
    desk.run("INSERT INTO b VALUES (1, 'k'), (1, 'k'), (1, NULL), (9999999999, 'k')")
    assert desk.value("INSERT INTO a VALUES (1, 'k') RETURNING n") == 2
    desk.run("UPDATE a SET x = 2; UPDATE b SET p = 2 WHERE p > 2")
    assert desk.value("SELECT n FROM a") == 1


def test_rows_include_each_other_by_name(billing):
    def limit(most):
        restriction = f'<restriction base="int"><maxInclusive value="{most}"/></restriction>'
        attribute = f'<attribute name="qty"><simpleType>{restriction}</simpleType></attribute>'
        return f'<element name="line"><complexType>{attribute}</complexType></element>'

    main = xsd('<include schemaLocation="types.xsd"/>', rules=[rule("line", "id", check="id")])
    for location in ("types.xsd", "/etc/passwd", "file:///etc/passwd"):
        error = billing.load_error(main.replace("types.xsd", location))
        assert "srml.rulesets has no row named" in error
    billing.load(xsd(limit(5)), name="types", enforcement="off")
    billing.load(main)
    assert billing.broken(line(1, qty=6)) == ["xsd:line/qty"]
    billing.run(
        "UPDATE srml.rulesets SET (xsd, log_corrections) = (CASE name WHEN 'types' THEN %s"
        " ELSE xsd END, true)",
        xsd(limit(6), rules=ALL),
    )
    assert billing.value(line(1, qty=6) + " RETURNING amount") == 60
    assert "types, line 2" in billing.load_error(xsd("<elemen/>"), name="types", enforcement="off")
    assert billing.value("SELECT xsd FROM srml.rulesets WHERE name = 'rules'") == main
