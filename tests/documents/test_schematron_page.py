"""docs/schematron.md shows what happens."""

import doctest
import re
import shlex
import textwrap

import pytest

from srml_pg.cli.main import main
from srml_pg.expressions.xpath_signatures import SIGNATURES
from tests.manual.pages import ROOT

PAGE = (ROOT / "docs" / "schematron.md").read_text(encoding="utf-8")
EXAMPLE = ROOT / "examples" / "schematron"


def block(language):
    return re.search(rf"(?ms)^```{language}\n(.*?)^```", PAGE)[1]


@pytest.fixture(autouse=True)
def in_the_example(monkeypatch):
    monkeypatch.chdir(EXAMPLE)


def test_the_command(capsys):
    command, _, shown = block("console").partition("\n")
    assert main(shlex.split(command)[2:]) == 0
    assert "".join(capsys.readouterr()).replace("\t\n", "\n") == shown
    assert textwrap.indent(block("xml"), "    ") in (EXAMPLE / "rules.sch").read_text()


def test_the_python():
    examples = doctest.DocTestParser().get_doctest(block("pycon"), {}, "page", None, 0)
    assert doctest.DocTestRunner().run(examples) == (0, len(examples.examples))


def test_the_list_of_functions():
    table = PAGE.partition("| Functions |")[2].partition("\n\n")[0]
    listed = set(" ".join(re.findall("`(.*?)`", table)).split())
    assert listed - {"doc", "document"} == {n for n in SIGNATURES if "-from-" not in n} | {
        "year-from-date"
    }
