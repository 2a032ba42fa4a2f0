"""Corrections within one row."""

from decimal import Decimal

from tests.forms import SRML, rule
from tests.triggers.billing import names


def correct(id, target, value, root="t"):
    return rule(root, id, target=target, value=value, mode="correct")


def test_dependency_order_and_rounding(site):
    site.run(
        "CREATE TABLE t (qty int, price numeric, net numeric(10, 2), vat numeric(10, 2),"
        " gross numeric)"
    )
    site.load(
        correct("g", "gross", "net + vat"),
        correct("v", "vat", "net * 0.19"),
        correct("n", "net", "qty * price"),
    )
    row = site.rows("INSERT INTO t VALUES (3, 0.835) RETURNING net, vat, gross")
    assert row == [(Decimal("2.51"), Decimal("0.48"), Decimal("2.99"))]
    assert site.rows("UPDATE t SET qty = NULL RETURNING net, vat, gross") == [(None, None, None)]
    assert "does not fit" in site.refused("UPDATE t SET qty = 2000000000")[0]["message"]


def test_corrections_repeat_until_nothing_changes(site):
    site.run("CREATE TABLE t (a int, b int, c int)")
    site.load(
        correct("wrap", "a", "if (a >= 360) then a - 360 else a"),
        correct("up", "b", "if (c > 0) then c + 1 else b"),
        correct("down", "c", "if (b > 0) then b + 1 else c"),
    )
    assert site.value("INSERT INTO t VALUES (1090, 0, 0) RETURNING a") == 10
    assert (
        site.refused("INSERT INTO t VALUES (0, 1, 1)")[0]["message"]
        == "Corrections never settle: up, down"
    )


def test_two_rules_that_fight_over_a_target(site):
    site.run("CREATE TABLE t (a int)")
    site.load(correct("one", "a", "1"), correct("two", "a", "2"))
    assert names(site.refused("INSERT INTO t VALUES (0)")) == ["one", "two"]


def test_match_any_keeps_an_allowed_value_and_else_writes_the_first(site):
    site.run("CREATE TABLE t (rate int)")
    instances = "".join(
        f"<rule-instance><expr><data>{n}</data></expr></rule-instance>" for n in (19, 7)
    )
    site.load(
        f'<rules-for root="t"><rule-def name="rate" mode="correct"'
        f' match="any">{instances}</rule-def></rules-for>'
    )
    assert site.rows("INSERT INTO t VALUES (7), (8), (19) RETURNING rate") == [(7,), (19,), (19,)]


def test_every_other_column_is_left_exactly_as_it_was(site):
    site.run("""CREATE TABLE t (n int, "odd <name>" text, a int[], j jsonb, raw json, b bytea,
        f float8,
                                x numeric, at timestamptz, "a""b
c" text)""")
    site.load(correct("n", "n", 'string-length(@"odd <name>")'))
    values = r"""E'\x01\x0b]]>&\uffff', '[3:4]={1,NULL}', '{"a": 1.50}', '{"a":1,  "a":2}',
        '\x00ff',
                 'NaN', 1.500, '-infinity', 'z'"""
    stored = site.value(f"INSERT INTO t VALUES (0, {values}) RETURNING t::text")
    assert stored == site.value(f"SELECT ROW(7, {values})::t::text")


TYPED = f"""<xsd:schema xmlns:xsd="http://www.w3.org/2001/XMLSchema">
<xsd:annotation><xsd:appinfo><srml-def xmlns="{SRML}">{rule("t", "r", check="big > 0")}</srml-def>
</xsd:appinfo></xsd:annotation>
<xsd:element name="t"><xsd:complexType><xsd:sequence>
  <xsd:element name="big" type="xsd:integer"/>
  <xsd:element name="small" type="xsd:unsignedByte"/>
  <xsd:element name="price"><xsd:simpleType><xsd:restriction base="xsd:decimal">
    <xsd:fractionDigits value="2"/><xsd:totalDigits
        value="4"/></xsd:restriction></xsd:simpleType></xsd:element>
  <xsd:element name="flag" type="xsd:boolean" fixed="true"/>
  <xsd:element name="day"><xsd:simpleType><xsd:restriction base="xsd:date">
    <xsd:minInclusive value="2020-01-01"/>
  </xsd:restriction></xsd:simpleType></xsd:element>
  <xsd:element name="at"><xsd:simpleType><xsd:restriction base="xsd:dateTime">
    <xsd:maxExclusive value="2030-01-01T00:00:00Z"/>
  </xsd:restriction></xsd:simpleType></xsd:element>
  <xsd:element name="opens"><xsd:simpleType><xsd:restriction base="xsd:time">
    <xsd:minExclusive value="08:00:00"/>
  </xsd:restriction></xsd:simpleType></xsd:element>
  <xsd:element name="mood"><xsd:simpleType><xsd:restriction base="xsd:string">
    <xsd:enumeration value="ok"/>
  </xsd:restriction></xsd:simpleType></xsd:element>
  <xsd:element name="uid"><xsd:simpleType><xsd:restriction base="xsd:string">
    <xsd:pattern value="a.*"/>
  </xsd:restriction></xsd:simpleType></xsd:element>
</xsd:sequence>
<xsd:attribute name="shortCode" use="required"><xsd:simpleType><xsd:restriction base="xsd:token">
  <xsd:maxLength value="3"/></xsd:restriction></xsd:simpleType></xsd:attribute>
</xsd:complexType></xsd:element></xsd:schema>"""


def test_the_xsd_types_the_columns(site):
    site.run("""CREATE TYPE mood AS ENUM ('ok', 'sad'); CREATE DOMAIN price AS numeric;
                CREATE TABLE t (big numeric, small int, price price, flag bool, day date,
                    at timestamptz,
                                opens time, mood mood, uid uuid, short_code varchar)""")
    site.load(TYPED)
    site.run("INSERT INTO t (big, short_code) VALUES (100.0, 'é€😀')")
    site.run("""UPDATE t SET big = 1e60, small = 255, price = 99.990, flag = true,
        day = '2020-01-01',
                at = '2030-01-01 00:59+01', opens = '08:00:01', mood = 'ok', uid = repeat('A',
                    32)::uuid""")
    bad = {
        "big": "1e60 + 0.5", "small": "256", "price": "1.005", "flag": "false",
        "day": "'2019-12-31'",
        "at": "'2030-01-01 01:00+01'", "opens": "'08:00'", "mood": "'sad'",
        "uid": "repeat('b', 32)::uuid", "short_code": "NULL",
    }  # fmt: skip
    for column, value in bad.items():
        assert [v["target"] for v in site.refused(f"UPDATE t SET {column} = {value}")] == [column]
    assert names(site.refused("UPDATE t SET big = -1, small = -1")) == ["xsd:t/small", "r"]
