import pytest

from srml_pg import RuleSet, RuleSetError
from srml_pg.cli.main import main
from tests.forms import rule, rule_file

ORDER = '<order code="a%b" qty="5" day="2024-02-01"><new.qty>1</new.qty></order>'


@pytest.mark.parametrize(
    ("condition", "holds"),
    [
        ("@qty BETWEEN 1 AND 9 and @qty NOT IN (1, 2) and @qty = ANY('{5,6}')", True),
        ("@none NOT IN (1, 2)", False),
        ("(@none > 0) IS NOT FALSE and @none IS DISTINCT FROM @qty", True),
        ("CASE WHEN @qty > 9 THEN 'big' ELSE 'small' END = 'small'", True),
        ("@code || '-' || @qty = 'a%b-5' and (@code || @none) IS NULL", True),
        (r"@code LIKE '_\%%' and @code ILIKE 'A%' and @code NOT LIKE 'a.b'", True),
        ("@code LIKE 'a'", False),
        ("@none NOT LIKE 'a'", False),
        ("@day > DATE '2024-01-31'", True),
        ("new.qty = 1", True),
        ("NEW.new.qty = 1 and empty(NEW.new.qty / NEW.new.qty)", True),
        ("@qty / 2 = 2.5", True),
    ],
)
def test_sqls_spellings_need_none(condition, holds):
    result = RuleSet.from_string(rule_file(rule("order", "r", check=condition))).validate(ORDER)
    assert (result.valid, result.unchecked) == (holds, ())


RULES = rule_file(
    rule("order", "slug", target="@code", value="lower(@code)", mode="correct"),
    rule("order", "shape", check="@code ~ '^x'"),
    rule("order", "few", check="@qty < 9"),
)


def test_the_others_are_reported_as_not_checked_and_never_as_passed():
    result = RuleSet.from_string(RULES).correct(ORDER, svrl=True)
    assert (result.valid, result.unchecked, result.corrections) == (False, ("slug", "shape"), ())
    assert [(each.rule, each.path) for each in result.violations] == [
        ("slug", "/order"),
        ("shape", "/order"),
    ]
    assert result.svrl.count("The rule was not checked") == 2


def test_such_a_rule_counts_only_where_it_applies_and_once(tmp_path):
    rules = RuleSet.from_string(RULES, rule_file(rule("all", "any", check="true()")))
    assert rules.validate("<all/>").valid
    (tmp_path / "long.xml").write_text(f"<all>{'<x/>' * 6000}{ORDER * 6000}</all>")
    pieces = list(rules.stream(tmp_path / "long.xml"))
    assert len(pieces) > 2
    assert [each.rule for piece in pieces for each in piece.violations] == ["slug", "shape"]


def test_the_command_fails_on_such_a_document_unless_told_not_to(tmp_path, capsys):
    (tmp_path / "rules.xml").write_text(RULES)
    (tmp_path / "order.xml").write_text(ORDER)
    command = ["validate", "--rules", str(tmp_path / "rules.xml"), str(tmp_path / "order.xml")]
    assert (main(command), main([*command, "--allow-unchecked"])) == (1, 0)
    printed = capsys.readouterr().out
    assert printed.endswith("order.xml: 0 violations; 2 rules not checked\n")
    assert "The rule was not checked: lower() needs a database (slug at /order)" in printed
    (tmp_path / "order.xml").write_text(ORDER.replace('"5"', '"10"'))
    assert main([*command, "--allow-unchecked"]) == 1


def test_a_slip_in_a_name_is_still_refused():
    with pytest.raises(RuleSetError, match='did you mean "count"'):
        RuleSet.from_string(rule_file(rule("order", "r", check="cuont(line) > 0")))
