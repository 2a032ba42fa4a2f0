"""Programs that were written from the first release's manual run against this one."""

import re
from pkgutil import resolve_name

import pytest

from tests.forms import site_for
from tests.manual.pages import run_page

PAGES = [
    ("README.md", "extension"),
    ("docs/tutorial.md", "extension"),
    ("docs/cookbook.md", "extension"),
    ("docs/cookbook.md", "compiled"),
]
IN_PROSE = {
    "srml_pg": "install load violations_of Violation RuleSet RuleSetError",
    "srml_pg.documents.ruleset": "Corrected Finding Result RuleSet RuleSetWarning XmlError",
}
"""Names that the manual gives apart from their module."""


@pytest.mark.parametrize(("page", "form"), PAGES)
def test_its_pages_still_show_what_happens(page, form, released, request, pg_bin):
    run_page(released.directory / page, site_for(form, request), pg_bin)


def test_its_python_names_still_import(released):
    pages = [released.directory / "README.md", *released.directory.glob("docs/*.md")]
    text = "\n".join(page.read_text(encoding="utf-8") for page in pages)
    names = {*re.findall(r"\bsrml_pg(?:\.\w+)+", text)}
    names |= {".".join(found) for found in re.findall(r"from (srml_pg\S*) import (\w+)", text)}
    names |= {f"{module}.{name}" for module, listed in IN_PROSE.items() for name in listed.split()}
    assert "srml_pg.client.rulesets.load_script" in names
    for name in sorted(names):
        assert resolve_name(name) is not None
