import json
import os
import pty
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest

import srml_pg
from srml_pg.cli.main import main
from srml_pg.cli.output import printable
from tests.client.shop import ITEM, POSITIVE, TWICE, psql, rules, value

COMMAND = [sys.executable, "-m", "srml_pg"]


@pytest.fixture
def cli(capsys):
    def run(conn, *arguments):
        code = main([*map(str, arguments), *(["--dsn", conn.info.dsn] if conn else [])])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def file(tmp_path):
    (tmp_path / "shop.xml").write_text(rules(POSITIVE, TWICE))
    return tmp_path / "shop.xml"


@pytest.fixture
def dirty(db, file):
    db.execute(f"{ITEM}; INSERT INTO item VALUES (1, 1, 2), (2, 2, 5), (3, 0, 0)")
    srml_pg.load(db, "shop", file)
    return db


def assert_one_line(result, text):
    code, out, err = result
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("srml-pg: ")
    assert text in err


def test_from_install_to_uninstall(cli, bare_db, file):
    bare_db.execute(ITEM)
    assert_one_line(cli(bare_db, "load", "shop", file), "srml-pg install")
    assert cli(bare_db, "install")[0] == 0
    assert cli(bare_db, "load", "shop", file, "--enforcement=warn")[:2] == (
        0,
        'Loaded "shop": 2 rules, enforcement = warn\nTables: public.item\n',
    )
    assert cli(bare_db, "check", "shop") == (0, "0 violations\n", "")
    assert cli(bare_db, "check", "shop", "--format=json") == (0, "[]\n", "")
    assert_one_line(cli(bare_db, "uninstall"), "--force")
    assert cli(bare_db, "uninstall", "--force")[0] == 0
    assert_one_line(cli(bare_db, "status"), "not installed")


def test_sql_prints_a_script_for_psql(cli, bare_db, pg_bin):
    assert "\nCOMMIT;" not in cli(None, "sql", "--no-transaction")[1][-100:]
    assert psql(pg_bin, bare_db, cli(None, "sql")[1]).returncode == 0
    assert cli(bare_db, "status")[0] == 0


def test_the_connection_comes_from_either_side_or_the_environment(cli, db, monkeypatch, tmp_path):
    monkeypatch.setenv("PGHOST", str(tmp_path))
    assert cli(None, "--dsn", db.info.dsn, "status")[0] == 0
    for name in ("host", "user", "dbname"):
        monkeypatch.setenv(
            f"PG{name.upper().replace('DBNAME', 'DATABASE')}", getattr(db.info, name)
        )
    assert cli(None, "status")[0] == 0


def test_check_lists_violations(cli, dirty):
    code, out, _ = cli(dirty, "check", "shop")
    assert code == 1
    rows = sorted(line.split()[:6] for line in out.splitlines()[2:-1])
    assert rows[1] == ["twice", "public.item", "id=2", "twice", "5", "4"]
    assert out.endswith("2 violations\n")
    code, out, _ = cli(dirty, "check", "shop", "--format", "json")
    stored = value(dirty, "SELECT json_agg(v) FROM srml.violations('shop') v")
    assert (code, json.loads(out)) == (1, stored)


def test_repair_exits_1_while_violations_are_stored(cli, dirty):
    code, out, _ = cli(dirty, "repair", "shop", "--dry-run")
    assert (code, out.splitlines()[-1]) == (
        1,
        "1 correction would be made, 2 violations stored now",
    )
    code, out, _ = cli(dirty, "repair", "shop", "--format=json")
    assert (code, [change["expected"] for change in json.loads(out)]) == (1, ["4"])
    dirty.execute("DELETE FROM item WHERE qty = 0")
    assert cli(dirty, "repair", "shop")[:2] == (0, "0 corrections made, 0 violations left\n")


@pytest.mark.parametrize("form", ["text", "json"])
def test_stored_text_cannot_drive_the_terminal(cli, db, form):
    db.execute(ITEM)
    db.execute("INSERT INTO item (id, note) VALUES (1, %s)", [note := "\x1b[2J\x9b\n[red]\u202e"])
    srml_pg.load(db, "shop", rules("""<srml:rule target="note" value="'plain'"/>"""))
    out = cli(db, "check", "shop", "--format", form)[1]
    assert out.replace("\n", "").isprintable()
    assert json.loads(out)[0]["found"] == note if form == "json" else printable(note) in out


def test_status_reports_drift(cli, dirty):
    code, out, _ = cli(dirty, "status")
    assert (code, out.splitlines()[-1]) == (0, "1 rule set, 0 problems")
    dirty.execute("SET session_replication_role = replica; ALTER TABLE item DISABLE TRIGGER USER")
    code, out, _ = cli(dirty, "status")
    assert code == 1
    assert "disabled" in out
    report = json.loads(cli(dirty, "status", "--format=json")[1])
    assert {problem["ruleset"] for problem in report["drift"]} == {"shop"}
    assert report["database"]["version"] == report["client"]["version"] == srml_pg.__version__


def test_status_reports_another_build(cli, db):
    db.execute("CREATE OR REPLACE FUNCTION srml._build() RETURNS text RETURN 'older'")
    code, out, _ = cli(db, "status")
    assert code == 1
    assert "srml-pg install" in out


def test_load_shows_the_servers_notices(cli, db, file):
    db.execute(f"{ITEM}; CREATE TABLE part (id int PRIMARY KEY, item_id int REFERENCES item)")
    file.write_text(rules('<srml:rule target="qty" value="count(part)"/>'))
    code, _, err = cli(db, "load", "shop", file)
    assert code == 0
    assert "CREATE INDEX" in err


def test_mistakes_get_one_line(cli, dirty, file, tmp_path):
    assert_one_line(cli(None, "status", "--dsn", f"host={tmp_path}"), "No such file")
    assert_one_line(cli(None, "status", "--dsn", "nonsense"), "nonsense")
    assert_one_line(cli(dirty, "load", "shop", tmp_path / "gone.xsd"), "gone.xsd: No such file")
    assert_one_line(cli(dirty, "load", "shop", tmp_path), "Is a directory")
    assert_one_line(cli(dirty, "check", "shpo", "--format=json"), "shpo")
    assert_one_line(cli(None, "extension", "--pg-config", tmp_path / "none"), "--directory")
    file.write_text(rules('<srml:rule assert="qtty > 0"/>'))
    assert_one_line(cli(dirty, "load", "shop", file), "line 3")
    file.write_bytes(b"\xff\x00 not XML")
    assert_one_line(cli(dirty, "load", "shop", file), "shop.xml, line 1")


def test_extension_writes_upgrades_from_the_versions_it_finds(cli, tmp_path):
    (tmp_path / "srml--0.0.1.sql").touch()
    code, out, _ = cli(None, "extension", "--directory", tmp_path, "--upgrade-from", "0.0.2")
    version = srml_pg.__version__
    assert code == 0
    assert [os.path.basename(line) for line in out.splitlines()] == [
        f"srml--{version}.sql",
        f"srml--0.0.1--{version}.sql",
        f"srml--0.0.2--{version}.sql",
        "srml.control",
    ]


def test_compile_check_and_drop_without_plpython(cli, db18, file):
    db18.execute(ITEM)
    assert cli(db18, "compile", file, "--check")[0] == 1
    db18.execute(cli(db18, "compile", file)[1])
    assert value(db18, "INSERT INTO item VALUES (1, 2) RETURNING twice") == 4
    assert cli(db18, "compile", file, "--check", "--name", "shop")[0] == 0
    assert cli(db18, "compile", file, "--check", "--name", "other")[0] == 1
    file.write_text(rules(POSITIVE))
    assert cli(db18, "compile", file, "--check")[0] == 1
    file.unlink()
    db18.execute(cli(None, "compile", file, "--drop")[1])
    assert value(db18, "INSERT INTO item VALUES (2, 0) RETURNING twice") is None


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "sql"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (2, b"")


def test_ctrl_c_cancels_the_statement(dirty, connect):
    watcher = connect(dirty)
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted"
    with dirty.transaction():
        dirty.execute("LOCK TABLE item")
        process = subprocess.Popen(
            [*COMMAND, "check", "shop", "--dsn", dirty.info.dsn],
            stderr=subprocess.PIPE,
            # A suite that runs in the background inherits an ignored SIGINT.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        while process.poll() is None and not value(watcher, waiting):
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"srml-pg: interrupted\n", 2)
        assert value(watcher, waiting) == 0


def test_a_terminal_gets_a_progress_bar_and_a_table(dirty):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "check", "shop", "--dsn", dirty.info.dsn]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "160"}
    process = subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment)
    os.close(theirs)
    screen = b""
    with suppress(OSError):  # Linux ends a terminal's output with EIO.
        while chunk := os.read(ours, 4096):
            screen += chunk
    os.close(ours)
    assert process.wait() == 1
    assert all(text in screen for text in (b"Checking", b"100%", b"Too few", b"2 violations"))
