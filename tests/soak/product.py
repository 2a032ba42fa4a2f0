"""The product under test, which is this tree or another checkout, and its servers."""

import itertools
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psycopg
from psycopg.conninfo import make_conninfo
from psycopg.sql import quote

from srml_pg.client.binaries import embedded_server
from srml_pg.client.compiled import compile_script
from srml_pg.client.script import install_script
from srml_pg.client.throwaway import throwaway_server
from srml_pg.rules.reader import read_definition
from tests.soak import sessions

_SETTINGS = {
    **sessions.SETTINGS,
    "autovacuum": "off",
    "jit": "off",
    "synchronous_commit": "off",
    "log_min_messages": "fatal",
}


class Product(ExitStack):
    """Servers start when first needed, and stop at the end of the `with` block."""

    def __init__(self, checkout=None):
        super().__init__()
        self._checkout, self._servers, self._numbers = checkout, {}, itertools.count()
        self._installed = False

    def _server(self, form):
        bin_dir = embedded_server() if form == "compiled18" else None
        if bin_dir not in self._servers:
            self._servers[bin_dir] = self.enter_context(throwaway_server(bin_dir, _SETTINGS))
            with self._servers[bin_dir].connect() as admin:
                admin.execute("CREATE ROLE owner LOGIN")
        return self._servers[bin_dir]

    def _command(self, *arguments):
        done = subprocess.run(
            [sys.executable, "-m", "srml_pg", *arguments],
            cwd=self._checkout,
            env={**os.environ, "PYTHONPATH": str(self._checkout)},
            text=True,
            capture_output=True,
        )
        if done.returncode:
            raise sessions.Failure("22023", done.stderr)
        return done.stdout

    def _template(self, server, admin):
        if not self._installed:
            admin.execute("CREATE DATABASE installed")
            with server.connect("installed") as conn:
                conn.execute(self._command("sql") if self._checkout else install_script())
                conn.execute("GRANT SELECT, INSERT, UPDATE, DELETE ON srml.rulesets TO owner")
            self._installed = True
        return "installed"

    @contextmanager
    def database(self, form):
        """The addresses of a new database: for a superuser, and for the owner of its tables."""
        server, name = self._server(form), f"soak_{next(self._numbers)}"
        with server.connect() as admin:
            template = "template1" if "compiled" in form else self._template(server, admin)
            admin.execute(f"CREATE DATABASE {name} TEMPLATE {template} OWNER owner")
            if form == "python":
                admin.execute(f"ALTER DATABASE {name} SET srml.generated_sql = off")
            try:
                yield server.dsn(name), make_conninfo(server.dsn(name), user="owner")
            finally:
                admin.execute(f"DROP DATABASE {name} WITH (FORCE)")

    def loader(self, script, dsn):
        """SQL that puts the script's rules in force, in place of any that are."""
        if "compiled" not in script.form:
            return (
                "DELETE FROM srml.rulesets;"
                f" INSERT INTO srml.rulesets (name, xsd) VALUES ('soak', {quote(script.rule_file)})"
            )
        if self._checkout:
            with tempfile.TemporaryDirectory() as directory:
                path = Path(directory, "soak.xml")
                path.write_text(script.rule_file)
                return self._command("compile", "--dsn", dsn, str(path))
        with psycopg.connect(dsn, autocommit=True) as conn:
            return compile_script(conn, "soak", read_definition(script.rule_file))
