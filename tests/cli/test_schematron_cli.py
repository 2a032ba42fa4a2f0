import json
import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from lxml import etree

from srml_pg.cli.main import main
from tests.manual.pages import ROOT
from tests.saxon import findings, schema

BOTH = "--rules invoice.xsd --rules rules.sch"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples" / "schematron", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    given = Path("invoice.xml").read_text()
    Path("early.xml").write_text(given.replace("2026-05-31", "2026-01-01"))
    Path("odd.xml").write_text(given.replace("<Item>Wax</Item>", "").replace(">12<", ">0<"))
    Path("broken.xml").write_text("<Invoice>")
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_every_rule_file_applies_in_either_order(cli):
    for rules in (BOTH, "--rules rules.sch --rules invoice.xsd"):
        code, out, _ = cli(f"validate --format json {rules} odd.xml")
        found = [(row["rule"], row["severity"]) for row in json.loads(out)]
        assert (code, found) == (1, [("xsd", "error"), ("quantity", "error"), ("slow", "warning")])


def test_a_phase(cli):
    code, out, _ = cli("validate --rules rules.sch --phase dates odd.xml early.xml")
    assert (code, out.splitlines()[1::2]) == (
        1,
        ["odd.xml: valid, with 1 warning", "early.xml: 1 violation"],
    )
    assert cli("validate --rules rules.sch --phase date odd.xml")[0] == 2
    assert cli("validate --rules invoice.xsd --phase dates odd.xml")[0] == 2


def test_svrl_locates_the_findings_of_the_xsd_too(cli):
    code, out, _ = cli(f"validate --format svrl {BOTH} odd.xml")
    found = findings(out.encode(), Path("odd.xml").read_bytes())
    assert code == 1
    assert [each[:4] for each in found] == [
        ("failed-assert", "xsd", "error", "/*/*[4]/*[1]"),
        ("failed-assert", "quantity", None, "/*/*[3]"),
        ("successful-report", "slow", "warning", "/*"),
    ]
    assert len(etree.fromstring(out).findall("{*}fired-rule")) == 5
    assert cli(f"validate --format svrl {BOTH} odd.xml early.xml")[0] == 2


@pytest.mark.parametrize("command", ["validate", "validate --format json", "correct --diff"])
def test_jobs_change_nothing_but_the_time(cli, command):
    line = f"{command} {BOTH} " + "odd.xml invoice.xml broken.xml none.xml early.xml " * 8
    alone = cli(line)
    assert alone[0] == 2
    assert cli(f"{line} --jobs 3") == alone
    assert cli(f"{line} --jobs 0")[0] == 2


def test_jobs_correct_in_place_behind_a_progress_bar(cli):
    controller, terminal = pty.openpty()
    command = f"correct --in-place -j 2 {BOTH} invoice.xml early.xml".split()
    env = {**os.environ, "TERM": "xterm", "PYTHONPATH": str(ROOT)}
    options = {"stdout": subprocess.DEVNULL, "stderr": terminal, "env": env}
    shown = b""
    with subprocess.Popen([sys.executable, "-m", "srml_pg", *command], **options) as child:
        os.close(terminal)
        with suppress(OSError), open(controller, "rb", buffering=0) as screen:
            while part := screen.read(4096):
                shown += part
    assert child.returncode == 1
    assert b"Checking" in shown
    assert all(">90.00</Total>" in Path(name).read_text() for name in ("invoice.xml", "early.xml"))


def test_a_refusal_names_the_file_and_the_line(cli):
    Path("own.sch").write_text(schema('\n<xsl:function name="u:luhn"/>'))
    told = "srml-pg: own.sch, line 5: xsl:function u:luhn is not supported\n"
    assert cli("validate --rules own.sch invoice.xml") == (2, "", told)


def test_convert_there_and_back(cli):
    code, out, err = cli("convert --to srml rules.sch")
    assert code == 0
    assert 'rules.sch: line 25, rule "due": left out' in err
    Path("rules.xml").write_text(out)
    corrected = cli("correct --rules invoice.xsd --rules rules.xml invoice.xml")[1]
    assert corrected == cli(f"correct {BOTH} invoice.xml")[1]
    Path("again.sch").write_text(cli("convert --to schematron rules.xml")[1])
    _, out, _ = cli("validate --format json --rules again.sch invoice.xml")
    assert [row["rule"] for row in json.loads(out)] == ["amount", "total"]
    assert cli("convert --to schematron rules.sch")[0] == 2
