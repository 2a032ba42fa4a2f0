"""What the client's tests share: a small schema, rule files, and ways to look at a database."""

import re
import subprocess

SRML = 'xmlns:srml="http://www.sed.inf.u-szeged.hu/SRMLSchema"'
XSD = 'xmlns:xsd="http://www.w3.org/2001/XMLSchema"'

ITEM = "CREATE TABLE item (id int PRIMARY KEY, qty int, twice int, note text)"
POSITIVE = '<srml:rule id="positive" assert="qty > 0" message="Too few"/>'
TWICE = '<srml:rule id="twice" target="twice" value="qty * 2" mode="correct"/>'


def rules(*elements, root="item"):
    body = "\n".join(elements)
    return (
        f'<srml:srml-def {SRML}>\n<srml:rules-for root="{root}">\n{body}\n'
        "</srml:rules-for></srml:srml-def>"
    )


def schema(*elements):
    return f"<xsd:schema {XSD}>\n" + "\n".join(elements) + "\n</xsd:schema>"


def value(conn, query, *parameters):
    return conn.execute(query, parameters or None).fetchone()[0]


def address(conn):
    """For psql and its kin, whose libpq may be too old for some options in `conn.info.dsn`."""
    return f"host={conn.info.host} user={conn.info.user} dbname={conn.info.dbname}"


def psql(pg_bin, conn, script, *options, **environment):
    command = [pg_bin / "psql", "-Xq", "-v", "ON_ERROR_STOP=1", *options, "-f-", address(conn)]
    return subprocess.run(command, input=script, text=True, capture_output=True, env=environment)


def dump(pg_bin, conn, *options):
    """pg_dump's script, without the random key that newer versions put around it."""
    command = [pg_bin / "pg_dump", *options, address(conn)]
    lines = subprocess.run(command, text=True, capture_output=True, check=True).stdout.split("\n")
    return "\n".join(line for line in lines if not line.startswith(("\\restrict", "\\unrestrict")))


def structure(pg_bin, conn):
    """The lines of the schema, without the random ids that each load puts into generated code."""
    ids = r"\b[0-9a-f-]{36}\b|(?<=_)[0-9a-f]{6,}"
    return sorted(re.sub(ids, "ID", dump(pg_bin, conn, "--schema-only")).split("\n"))
