"""On a table, a rule whose severity is `warning` is in warn mode by itself."""

import pytest

from srml_pg.errors import RuleSetError
from tests.forms import rule

RULES = (
    rule("coin", "small", check="worth < 10", severity="warning"),
    rule("coin", "positive", check="worth > 0"),
)


@pytest.mark.parametrize("site", ["extension"], indirect=True)
def test_a_warning_lets_the_write_through_while_an_error_refuses(site):
    site.run("CREATE TABLE coin (worth int NOT NULL)")
    site.load(*RULES)
    site.run("INSERT INTO coin VALUES (50)")
    assert [each["rule"] for each in site.refused("INSERT INTO coin VALUES (0)")] == ["positive"]
    assert site.rows("TABLE coin") == [(50,)]
    assert site.rows("SELECT rule, action FROM srml.log") == [("small", "would refuse")]


@pytest.mark.parametrize("site", ["compiled"], indirect=True)
def test_a_script_cannot_have_one(site):
    site.run("CREATE TABLE coin (worth int NOT NULL)")
    with pytest.raises(RuleSetError, match="a warning needs the extension's warn mode"):
        site.load(*RULES)
