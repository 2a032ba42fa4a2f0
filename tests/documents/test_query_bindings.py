"""Each of Schematron's query bindings chooses its version of XPath."""

import pytest

from srml_pg import RuleSet

SCHEMA = """<schema xmlns="http://purl.oclc.org/dsdl/schematron" queryBinding="{}">
<pattern><rule context="pair"><assert id="less" test="@a &lt; @b"/></rule></pattern></schema>"""


@pytest.mark.parametrize(
    ("binding", "broken"),
    [
        *((name, []) for name in ("xslt", "exslt", "xpath")),
        *((name, ["less"]) for name in ("xslt2", "xpath2", "xslt3", "xpath3", "xpath31")),
    ],
)
def test_untyped_values_are_ordered_as_numbers_only_in_xpath_1(binding, broken):
    result = RuleSet.from_string(SCHEMA.format(binding)).validate('<pair a="9" b="10"/>')
    assert [each.rule for each in result.violations] == broken
