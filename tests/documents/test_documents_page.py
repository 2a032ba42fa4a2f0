"""docs/documents.md shows what happens."""

import doctest
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import psycopg
import pytest

from srml_pg.cli.main import main
from tests.manual.pages import ROOT, psql_dsn

PAGE = (ROOT / "docs" / "documents.md").read_text(encoding="utf-8")


def blocks(language):
    found = re.findall(rf"^```{language}\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL)
    assert found
    return found


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    shutil.copy(ROOT / "examples" / "bookstore" / "rules.xsd", tmp_path)
    (tmp_path / "order.xml").write_text(blocks("xml")[0])
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("block", [b for b in blocks("console") if "srml-pg load" not in b])
def test_the_commands(block, capsys):
    command, _, shown = block.partition("\n")
    main(shlex.split(command)[2:])
    rule_line = re.compile(r"line \d+")  # It moves whenever the example is edited.
    assert rule_line.sub("", "".join(capsys.readouterr())) == rule_line.sub("", shown)


def test_the_python():
    examples = doctest.DocTestParser().get_doctest(blocks("pycon")[0], {}, "page", None, 0)
    assert doctest.DocTestRunner().run(examples) == (0, len(examples.examples))


def test_dask_spreads_the_documents_over_processes():
    (script,) = blocks("python")
    Path("spread.py").write_text(script)
    done = subprocess.run([sys.executable, "spread.py"], check=True, capture_output=True, text=True)
    assert done.stdout == script.rpartition("# ")[2]


def test_the_sql_and_its_restore(db, bare_db, pg_bin):
    (load,) = (block for block in blocks("console") if "srml-pg load" in block)
    assert main([*shlex.split(load)[2:], "--dsn", db.info.dsn]) == 0
    db.execute(blocks("sql")[0])
    wrong = Path("order.xml").read_text()
    right = wrong.replace("24.00", "20.00")
    db.execute("INSERT INTO inbox VALUES (1, %s), (2, NULL)", [right])

    dump = subprocess.run([pg_bin / "pg_dump", psql_dsn(db)], check=True, capture_output=True)
    restore = [pg_bin / "psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", psql_dsn(bare_db)]
    subprocess.run(restore, input=dump.stdout, check=True, stdout=subprocess.DEVNULL)
    for conn in (db, bare_db):
        stored = conn.execute("SELECT cart FROM inbox ORDER BY id").fetchall()
        assert stored == [(right.replace("<tax>20", "<tax>0"),), (None,)]
        with pytest.raises(psycopg.errors.CheckViolation):
            conn.execute("INSERT INTO inbox VALUES (3, %s)", [wrong])
