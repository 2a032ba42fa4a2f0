import io
import json
import os
import pty
import random
import re
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from srml_pg.cli.main import main
from srml_pg.documents.diff import unified_diff
from tests.documents.document_samples import (
    ITEM_RULES,
    ORDER,
    ORDER_TYPES,
    ORDER_XSD,
    XSI,
    element,
    field,
    on,
    rule_file,
)

CORRECTED = ORDER.replace("<fee>3<", "<fee>0<")
CORRECTABLE = ORDER.replace(">15<", ">12<").replace("28.5", "25.5")
GOOD = CORRECTABLE.replace("<fee>3<", "<fee>0<")
COST = "16: The cost of Crème is wrong. Found=[15]. Expecting=[12] (cost at /order/item[2]/cost)"


@pytest.fixture
def cli(tmp_path, monkeypatch, capsysbinary):
    monkeypatch.chdir(tmp_path)
    contents = {"rules.xsd": ORDER_XSD, "items.xsd": rule_file(ITEM_RULES, ORDER_TYPES)}
    contents |= {"bad.xml": ORDER, "fixable.xml": CORRECTABLE, "good.xml": GOOD}
    for name, text in contents.items():
        Path(name).write_bytes(text.encode())

    def run(command, stdin=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        code = main(command.split())
        return code, *(each.decode() for each in capsysbinary.readouterr())

    return run


@pytest.mark.parametrize("options", ["--rules rules.xsd", "--rules items.xsd --stream"])
def test_violations_then_corrections_then_a_summary(cli, options):
    code, out, err = cli(f"validate {options} bad.xml good.xml")
    violation, correction, *summaries = out.splitlines()
    assert (code, violation, err) == (1, f"bad.xml:{COST}", "")
    assert re.fullmatch(r"bad.xml:15: correctable: .* Found=\[3\]. Expecting=\[0\] .*", correction)
    assert summaries == ["bad.xml: 1 violation after 1 correction", "good.xml: valid"]


def test_corrections_fail_only_when_strict(cli):
    assert cli("validate --rules rules.xsd fixable.xml")[0] == 0
    code, out, _ = cli("validate --strict --rules rules.xsd fixable.xml")
    assert (code, out.splitlines()[-1]) == (1, "fixable.xml: 1 violation")


def test_json_is_one_array_whatever_else_happens(cli):
    code, out, err = cli("validate --format json --rules rules.xsd bad.xml none.xml -", ORDER)
    violation = {"rule": "cost", "path": "/order/item[2]/cost", "line": 16, "found": "15"}
    violation |= {"expected": "12", "message": "The cost of Crème is wrong", "severity": "error"}
    assert json.loads(out) == [{"file": name, **violation} for name in ("bad.xml", "<stdin>")]
    assert code == 2
    assert "none.xml: No such file" in err
    assert cli("validate --format json --rules rules.xsd fixable.xml")[:2] == (0, "[]\n")


def test_a_bad_file_does_not_hide_the_others(cli):
    Path("broken.xml").write_text("<order>\n<item></order>")
    code, out, err = cli("validate --rules rules.xsd broken.xml . good.xml")
    assert (code, out) == (2, "good.xml: valid\n")
    assert [line.split(": ")[0] for line in err.splitlines()] == ["broken.xml:2", "."]


@pytest.mark.parametrize("option", ["", "--stream"])
def test_a_document_names_its_own_schema(cli, option):
    def naming(location):
        return ORDER.replace("<order", f'<order {XSI} xsi:noNamespaceSchemaLocation="{location}"')

    os.mkdir("in")
    Path("in/own.xml").write_bytes(naming("../items.xsd").encode())
    assert cli(f"validate {option} in/own.xml")[1].startswith(f"in/own.xml:{COST}")
    assert cli(f"validate {option}", naming("items.xsd"))[1].startswith(f"<stdin>:{COST}")
    for document, cause in ((ORDER, "use --rules"), (naming("urn:a:b"), "never fetched")):
        code, _, err = cli(f"validate {option}", document)
        assert code == 2
        assert cause in err


def test_the_schema_location_of_the_roots_namespace_is_chosen(cli):
    rules = rule_file(
        on("r", 'assert="a = 2"'), element("r", field("a")), 'targetNamespace="urn:r"'
    )
    Path("r.xsd").write_text(rules)
    locations = 'xsi:schemaLocation="urn:other other.xsd\n urn:r r.xsd"'
    assert cli("validate", f'<p:r xmlns:p="urn:r" {XSI} {locations}><a>1</a></p:r>')[0] == 1


def test_a_stream_names_the_rule_that_prevents_it(cli):
    Path("wide.xsd").write_text(ORDER_XSD.replace("sum(item/cost)", "max(item/cost)"))
    code, _, err = cli("validate --stream --rules wide.xsd good.xml")
    assert code == 2
    assert 'rule "sum"' in err


def test_a_warning_when_nothing_matches(cli):
    Path("bare.xml").write_text(rule_file(ITEM_RULES))
    code, _, err = cli("validate --rules bare.xml", '<item xmlns="urn:x"/>')
    assert code == 0
    assert err.startswith("<stdin>: warning: no rule matches")


def test_values_cannot_steer_the_terminal(cli):
    _, out, _ = cli("validate --rules rules.xsd", ORDER.replace("TE1", "a\x9b2J&#10;b"))
    assert r"Found=[a\x9b2J\nb]" in out


def test_correct_prints_the_document_and_fails_while_violations_remain(cli):
    code, out, err = cli("correct --rules rules.xsd bad.xml")
    assert (code, out) == (1, CORRECTED)
    assert COST in err
    assert cli("correct --rules rules.xsd", CORRECTABLE)[:2] == (0, GOOD)
    assert cli("correct --rules rules.xsd bad.xml good.xml")[0] == 2
    assert cli("correct --in-place --rules rules.xsd -")[0] == 2


def test_diff(cli):
    code, out, _ = cli("correct --diff --rules rules.xsd fixable.xml good.xml")
    changes = [line for line in out.splitlines() if line[0] != " "]
    assert code == 0
    assert changes[2:] == ["@@ -12,7 +12,7 @@", "-    <fee>3</fee>", "+    <fee>0</fee>"]
    assert Path("fixable.xml").read_bytes() == CORRECTABLE.encode()


def test_any_diff_applies(tmp_path):
    pick = random.Random(5)
    for _ in range(30):
        old = [pick.choice((b"<a/>\n", b"<b/>\r\n", b"\xe9\n")) for _ in range(pick.randint(1, 90))]
        new = [pick.choice((*[line] * 9, b"", b"<c/>\n", line * 2)) for line in old]
        before, after = b"".join(old) + b"</r>", b"".join(new) + pick.choice((b"</r>", b"</s>"))
        (tmp_path / "a b").write_bytes(before)
        if diff := b"".join(unified_diff("a b", before, after)):
            subprocess.run(["git", "apply", "-p0"], input=diff, cwd=tmp_path, check=True)
        assert (tmp_path / "a b").read_bytes() == after


def test_in_place_keeps_links_and_modes_and_leaves_good_files_alone(cli):
    os.chmod("fixable.xml", 0o640)
    os.symlink("fixable.xml", "link.xml")
    untouched, names = os.stat("good.xml").st_ino, sorted(os.listdir())
    assert cli("correct --in-place --rules rules.xsd link.xml good.xml")[0] == 0
    assert Path("fixable.xml").read_bytes() == GOOD.encode()
    assert os.path.islink("link.xml")
    assert os.stat("fixable.xml").st_mode & 0o777 == 0o640
    assert (os.stat("good.xml").st_ino, sorted(os.listdir())) == (untouched, names)


def test_a_failed_write_leaves_the_file_as_it_was(cli, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    names = sorted(os.listdir())
    code, _, err = cli("correct --in-place --rules rules.xsd fixable.xml")
    assert (code, err) == (2, "fixable.xml: No space left on device\n")
    assert (Path("fixable.xml").read_bytes(), sorted(os.listdir())) == (CORRECTABLE.encode(), names)


def test_a_stream_shows_progress_on_a_terminal(cli):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "srml_pg", "validate", "--stream", "--rules", "items.xsd"]
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(
        [*command, "good.xml"], stdout=subprocess.PIPE, stderr=theirs, env=environment
    ) as child:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # How a terminal says that its other end has closed.
            while more := os.read(ours, 4096):
                shown += more
        assert child.stdout.read() == b"good.xml: valid\n"
    os.close(ours)
    assert b"100%" in shown
