"""The rules that the cookbook gives in its prose, as changes to a recipe."""

import pytest

from tests.forms import site_for
from tests.manual.pages import ROOT, examples_of, rules_of

PAGE = (ROOT / "docs" / "cookbook.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("form", ["extension", "extension18", "compiled", "compiled18"])
def test_they_do_what_the_prose_says(form, request):
    site = site_for(form, request)

    def vary(heading, *changes):
        tables, rules = [e.text for e in examples_of(PAGE) if e.heading == heading][:2]
        for recipe, variant in changes:
            assert recipe in rules
            assert variant in PAGE
            quoted = f"'{recipe}'" in rules
            rules = rules.replace(
                *((f"'{recipe}'", f"$${variant}$$") if quoted else (recipe, variant))
            )
        site.run(tables.replace("iban text NOT NULL", "iban text"))
        site.load(*rules_of(site, rules))

    vary(
        "VAT rounding",
        ("round(net * vat_percent div 100, 2)", "sum(item/round(net * ../vat_percent div 100, 2))"),
    )
    site.run("INSERT INTO receipt VALUES (1, 10)")
    site.run("INSERT INTO item VALUES (1, 1, 1.05), (2, 1, 1.05), (3, 1, 1.05)")
    assert site.value("SELECT vat::text FROM receipt") == "0.33"

    vary("Price at insert", ("parent::product/price", "coalesce(price, parent::product/price)"))
    site.run("INSERT INTO product VALUES (1, 10)")
    sold = site.rows("INSERT INTO purchase VALUES (1, 1, 7), (2, 1, NULL) RETURNING price")
    assert sold == [(7,), (10,)]

    vary("Optional fields", ("exists(email) or exists(phone)", "email != '' or phone != ''"))
    site.run("INSERT INTO quote (id, phone, price) VALUES (1, '5', 1)")
    assert site.refused("UPDATE quote SET phone = ''")[0]["rule"] == "reachable"

    vary(
        "Formats",
        ("translate(iban, ' -', '')", "iban/translate(., ' -', '')"),
        ("matches(iban, ", "empty(iban) or matches(iban, "),
    )
    tidied = "INSERT INTO supplier VALUES (1, NULL), (2, 'NL00 BANK 0123456789') RETURNING iban"
    assert site.rows(tidied) == [(None,), ("NL00BANK0123456789",)]

    moves_on = "CASE WHEN NEW IS DISTINCT FROM OLD THEN now() ELSE updated_at END"
    vary("Who and when", ("now()", moves_on), ("current_user", "current_setting('app.user', true)"))
    site.run("SET app.\"user\" = 'kit'")
    (first,) = site.rows("INSERT INTO page VALUES (1, 'a') RETURNING updated_at, updated_by")
    assert first[1] == "kit"
    assert site.value("UPDATE page SET body = 'a' RETURNING updated_at") == first[0]
    assert site.value("UPDATE page SET body = 'b' RETURNING updated_at") > first[0]
