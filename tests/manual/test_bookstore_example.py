"""examples/bookstore: one rule file, for its tables in every form and for its document."""

import json

import pytest

from srml_pg.cli.main import main
from tests.forms import FORMS, site_for
from tests.manual.pages import ROOT

EXAMPLE = ROOT / "examples" / "bookstore"
BOOK = "INSERT INTO book (cart_id, title, cover, qty, price, discount, tax, total) VALUES "


@pytest.mark.parametrize("form", FORMS)
def test_the_tables(form, request):
    site = site_for(form, request)
    site.run((EXAMPLE / "schema.sql").read_text())
    site.load((EXAMPLE / "rules.xsd").read_text())
    site.run("INSERT INTO cart (id) VALUES (1)")

    for earned in (False, False, True):
        assert site.value(BOOK + "(1, 'Tides', 'digital', 1, 12, 0, 25, 12) RETURNING tax") == 0
        assert site.value("SELECT has_discount FROM cart") is earned

    (wrong,) = site.refused(BOOK + "(1, 'Atlas', 'hardcover', 25, 40, 10, 25, 1625)")
    assert (wrong["rule"], wrong["found"], wrong["expected"]) == ("total", "1625", "1125")
    for column, value in (("isbn", "123"), ("cover", "scroll")):
        (wrong,) = site.refused(f"UPDATE book SET {column} = %s WHERE id = 1", (value,))
        assert (wrong["target"], wrong["found"]) == (column, value)

    site.run("UPDATE book SET isbn = '9780000000002'")
    site.run("DELETE FROM book WHERE id = 1")
    assert site.value("SELECT has_discount FROM cart") is False
    assert site.violations() == []


def test_the_document(capsys):
    assert main(["validate", "--strict", "--format", "json", str(EXAMPLE / "cart.xml")]) == 1
    found = {(v["rule"], v["found"], v["expected"]) for v in json.loads(capsys.readouterr().out)}
    assert found == {("digital_is_tax_free", "25", "0"), ("total", "1625", "1125")}
