"""The type money has as many decimal places as `lc_monetary` says, and any writer can set that."""

import subprocess
import tempfile
from decimal import Decimal
from pathlib import Path

import psycopg
import pytest

from srml_pg.client.script import install_script
from srml_pg.client.throwaway import throwaway_server
from srml_pg.errors import RuleSetError
from tests.forms import Site, rule
from tests.triggers.billing import names

MILLS = """LC_MONETARY
int_curr_symbol "XXX "
currency_symbol "x"
mon_decimal_point "."
mon_thousands_sep ""
mon_grouping -1
positive_sign ""
negative_sign "-"
int_frac_digits 3
frac_digits 3
END LC_MONETARY
"""
ASCII = "".join(f"<U{n:04X}> \\x{n:02x}\n" for n in range(128))

TABLES = """
CREATE TABLE invoice (id int PRIMARY KEY, total numeric, due money); INSERT INTO invoice VALUES (1);
CREATE TABLE line (id serial PRIMARY KEY, invoice_id int REFERENCES invoice, amount money)"""
RULES = (
    rule("invoice", "total", target="total", value="sum(line/amount)", mode="correct"),
    rule("invoice", "due", target="due", value="sum(line/amount)", mode="correct"),
    rule("line", "cap", check="amount <= 100"),
)


@pytest.fixture
def server_with_mills():
    """A server that has the locale `mills`, whose money has three places."""
    with tempfile.TemporaryDirectory() as directory:
        home = Path(directory)
        home.chmod(0o755)
        (home / "source").write_text(MILLS)
        (home / "map").write_text(f"<code_set_name> ANSI_X3.4-1968\nCHARMAP\n{ASCII}END CHARMAP\n")
        # It exits with 1, to warn of the categories that are left out.
        command = ["localedef", "-c", "--quiet", "-f", "./map", "-i", "./source", "./mills"]
        assert subprocess.run(command, cwd=home, umask=0o022).returncode <= 1
        with throwaway_server(environment={"LOCPATH": directory}) as server:
            yield server


@pytest.mark.parametrize(
    ("form", "loader", "writer"),
    [("extension", "mills", "C"), ("python", "C", "mills"), ("compiled", "C", "mills")],
)
def test_a_writers_locale_does_not_move_the_point(server_with_mills, connect, form, loader, writer):
    with server_with_mills.connect() as admin:
        if form != "compiled":
            admin.execute(install_script())
        admin.execute(f"ALTER DATABASE {admin.info.dbname} SET lc_monetary = '{loader}'")
        site = Site(form, admin, connect)
        site.run(TABLES)
        site.load(*RULES)
        site.run("INSERT INTO line (invoice_id, amount) VALUES (1, 90.004)")
        site.run(f"SET lc_monetary = '{writer}'")
        copied = "INSERT INTO line (invoice_id, amount) SELECT 1, amount * {} FROM line LIMIT 1"
        assert names(site.refused(copied.format(2))) == ["cap"]
        site.run(copied.format(1))
        for _ in ("SET", "the client"):
            with pytest.raises((RuleSetError, psycopg.Error), match="its own lc_monetary"):
                site.load(*RULES) if site.compiled else site.run("ALTER TABLE line ADD note text")
            site.conn = site.connect(options=f"-c lc_monetary={writer}")
        site.conn = site.connect()
        total = Decimal("180.008" if loader == "mills" else 180)
        assert site.rows("SELECT total, due::numeric FROM invoice") == [(total, total)]
