"""One rule file, put in force in each of the ways that the product offers."""

import json
from xml.sax.saxutils import quoteattr

import psycopg
import pytest

from srml_pg.client.compiled import compile_script, removal_script
from srml_pg.rules.reader import read_definition

SRML = "http://www.sed.inf.u-szeged.hu/SRMLSchema"

_DATABASES = {
    "extension": "db",
    "extension18": "srml_db18",
    "python": "db",
    "compiled": "bare_db",
    "compiled18": "db18",
}
FORMS = list(_DATABASES)
"""`python` is the extension with generated SQL switched off, and `18` is PostgreSQL's version."""


def rule(root, id, **attributes):
    """A short rule. Write `check=` for `assert`."""
    if "check" in attributes:
        attributes["assert"] = attributes.pop("check")
    listed = " ".join(f"{name}={quoteattr(value)}" for name, value in attributes.items())
    return f"<rules-for root={quoteattr(root)}><rule id={quoteattr(id)} {listed}/></rules-for>"


def rule_file(*parts):
    return f'<srml-def xmlns="{SRML}">\n' + "\n".join(parts) + "\n</srml-def>"


class Site:
    """A database whose tables belong to `owner`, a role that is no superuser."""

    first_query = "SELECT 1"
    """Has a transaction take its snapshot."""

    def __init__(self, form, admin, connect):
        self.form = form
        self.compiled = form.startswith("compiled")
        self.admin = admin
        self._connect = connect
        admin.execute("CREATE ROLE owner LOGIN")
        admin.execute("GRANT CREATE ON SCHEMA public TO owner")
        admin.execute(f"GRANT CREATE ON DATABASE {admin.info.dbname} TO owner")
        if not self.compiled:
            admin.execute("GRANT SELECT, INSERT, UPDATE, DELETE ON srml.rulesets TO owner")
            admin.execute("GRANT SELECT ON srml.rules, srml.history, srml.log TO owner")
        if form == "python":
            admin.execute(f"ALTER DATABASE {admin.info.dbname} SET srml.generated_sql = off")
        self.conn = self.connect()

    def connect(self, user="owner", **overrides):
        return self._connect(self.admin, user=user, **overrides)

    def run(self, sql, parameters=None):
        return self.conn.execute(sql, parameters)

    def rows(self, sql, parameters=None):
        return self.run(sql, parameters).fetchall()

    def value(self, sql, parameters=None):
        ((found,),) = self.rows(sql, parameters)
        return found

    def is_waiting(self, conn):
        """Whether the statement that `conn` is running waits for a lock."""
        blockers = f"SELECT pg_blocking_pids({conn.info.backend_pid})"
        return bool(self.admin.execute(blockers).fetchone()[0])

    def load(self, *parts, name="rules"):
        """Put rules in force: a whole file, or the parts of one."""
        whole = len(parts) == 1 and not parts[0].startswith(("<rules-for", "<database"))
        text = parts[0] if whole else rule_file(*parts)
        if self.compiled:
            script = compile_script(self.conn, name, read_definition(text), transaction=False)
            with self.conn.transaction():
                self.run(script)
        else:
            self.run(
                "INSERT INTO srml.rulesets (name, xsd) VALUES (%s, %s)"
                " ON CONFLICT (name) DO UPDATE SET xsd = excluded.xsd",
                (name, text),
            )

    def unload(self, name="rules"):
        if self.compiled:
            self.run(removal_script(name))
        else:
            self.run("DELETE FROM srml.rulesets WHERE name = %s", (name,))

    def violations(self, name="rules"):
        source = f"srml_{name}_violations()" if self.compiled else f"srml.violations('{name}')"
        return self.value(f"SELECT coalesce(jsonb_agg(v ORDER BY rule, key), '[]') FROM {source} v")

    def refused(self, sql, parameters=None):
        """The violations for which a statement is refused."""
        return refused(self.conn, sql, parameters)


def refused(conn, sql, parameters=None):
    with pytest.raises(psycopg.errors.CheckViolation) as caught:
        conn.execute(sql, parameters)
    assert caught.value.diag.message_primary.startswith("Validation Error: ")
    return json.loads(caught.value.diag.message_detail)


def site_for(form, request):
    if on_citus := request.config.getoption("--site", None):  # See citus/plugin.py.
        return request.getfixturevalue(on_citus)
    admin = request.getfixturevalue(_DATABASES[form])
    return Site(form, admin, request.getfixturevalue("connect"))
