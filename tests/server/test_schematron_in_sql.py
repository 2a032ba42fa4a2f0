import pytest
from psycopg import errors

import srml_pg
from srml_pg.client.rulesets import drop
from tests.documents.test_schematron import check, pattern, rule, spread  # noqa: F401
from tests.forms import rule as short_rule
from tests.forms import rule_file
from tests.manual.pages import ROOT
from tests.saxon import schema

EXAMPLE = ROOT / "examples" / "schematron"
INVOICE = (EXAMPLE / "invoice.xml").read_text()


def one(db, query, *values):
    return db.execute(query, values).fetchone()[0]


def test_an_xsd_and_schematron_together(db):
    srml_pg.load(db, "xsd", EXAMPLE / "invoice.xsd")
    srml_pg.load(db, "sch", EXAMPLE / "rules.sch")
    rules = srml_pg.RuleSet.from_file(EXAMPLE / "invoice.xsd", EXAMPLE / "rules.sch")
    odd = INVOICE.replace("<Item>Wax</Item>", "").replace(">12<", ">0<")
    found = db.execute("SELECT * FROM srml.validate_xml(ARRAY['xsd', 'sch'], %s)", [odd]).fetchall()
    assert found == [tuple(vars(each).values()) for each in rules.validate(odd).violations]
    assert [row[0] for row in found] == ["xsd", "quantity", "slow"]
    in_phase = "SELECT array_agg(rule) FROM srml.validate_xml(ARRAY['sch'], %s, phase => 'dates')"
    assert one(db, in_phase, odd) == ["slow"]
    corrected = one(db, "SELECT srml.correct_xml(ARRAY['xsd', 'sch'], %s)::text", INVOICE)
    assert corrected == rules.correct(INVOICE).document.partition("\n")[2]  # No declaration.
    valid = "SELECT srml.is_valid_xml(ARRAY['xsd', 'sch'], %s)"
    assert [one(db, valid, each) for each in (INVOICE, corrected)] == [False, True]
    listed = "SELECT definition FROM srml.rules WHERE id = 'slow'"
    assert one(db, listed) == "i:Invoice: report $days gt 60 [warning]"
    for names in ("'{}'::text[]", "ARRAY['xsd', NULL]", "ARRAY['xsd', 'none']", "'{{a}}'::text[]"):
        with pytest.raises(errors.InvalidParameterValue):
            db.execute(f"SELECT srml.is_valid_xml({names}, '<a/>')")


def test_includes_and_code_lists_are_stored_with_the_schema(db, spread):  # noqa: F811
    text = spread.read_text()
    coded = pattern(rule("r", check("@code != doc(&quot;codes.xml&quot;)//code", "main")))
    spread.write_text(text.replace("</schema>", f"{coded}</schema>"))
    srml_pg.load(db, "codes", spread)
    found = "SELECT array_agg(rule) FROM srml.validate_xml('codes', %s)"
    assert one(db, found, '<r code="A"/>') == ["b", "second", "main"]
    assert one(db, found, '<r code="B"/>') == ["code", "b", "second"]
    drop(db, "codes")
    assert one(db, "SELECT count(*) FROM srml.rulesets") == 0


def test_schematron_never_takes_the_place_of_rules_on_tables(db):
    db.execute("CREATE TABLE r (n int)")
    srml_pg.load(db, "rules", rule_file(short_rule("r", "some", check="n > 0")))
    text = schema(pattern(rule("r", check("n > 0"))))
    with pytest.raises(errors.InvalidParameterValue, match="Schematron is for documents"):
        srml_pg.load(db, "rules", text)
    srml_pg.load(db, "other", text)
    with pytest.raises(errors.InvalidParameterValue, match="cannot be edited rule by rule"):
        db.execute("SELECT srml.add_rule('other', 'b', 'r', assert => 'n > 1')")


def test_a_timeout_stops_an_endless_assertion(db):
    endless = "every $a in 1 to 99999, $b in 1 to 99999 satisfies $a + $b > 0"
    srml_pg.load(db, "slow", schema(pattern(rule("r", check(endless)))))
    db.execute("SET statement_timeout = '1s'")
    with pytest.raises(errors.QueryCanceled):
        db.execute("SELECT srml.is_valid_xml('slow', '<r/>')")


def test_a_long_attachment(db):
    srml_pg.load(db, "files", schema(pattern(rule("r", check("string-length(f) = 11000000")))))
    document = "xmlparse(document '<r><f>' || repeat('QUJD', 2750000) || '</f></r>')"
    assert one(db, f"SELECT srml.is_valid_xml('files', {document})")
