"""A pattern on a number holds if the shortest spelling matches it, or the stored one."""

import pytest

from tests.documents.document_samples import element, field, fixing, on, restriction, rule_file
from tests.forms import site_for


@pytest.fixture(params=["extension", "python", "compiled"])
def site(request):
    return site_for(request.param, request)


def typed(rules=""):
    cents = restriction("cents", "xs:decimal", r'<xs:pattern value="\d+\.\d{2}"/>')
    whole = restriction("whole", "xs:decimal", r'<xs:pattern value="\d+"/>')
    return rule_file(
        rules, cents + whole + element("fee", field("a", "cents") + field("b", "whole"))
    )


def test_either_spelling_passes(site):
    site.run("CREATE TABLE fee (id serial PRIMARY KEY, a numeric(10, 2), b numeric(10, 2))")
    site.load(typed())
    site.run("INSERT INTO fee (a, b) VALUES (12.50, 3), (25, 0), (0, NULL)")
    assert site.violations() == []
    for values, broken in (("-1, 1", "xsd:fee/a"), ("1, 1.5", "xsd:fee/b")):
        refused = site.refused(f"INSERT INTO fee (a, b) VALUES ({values})")
        assert [each["rule"] for each in refused] == [broken]


@pytest.mark.parametrize("given", ["NULL", "1"])
def test_so_does_a_corrected_value(site, given):
    site.run("CREATE TABLE fee (id serial PRIMARY KEY, a numeric(10, 2), b numeric)")
    site.load(typed(on("fee", fixing("a", "b * 2.5"))))
    assert str(site.value(f"INSERT INTO fee (a, b) VALUES ({given}, 10) RETURNING a")) == "25.00"
