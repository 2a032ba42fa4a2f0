"""A release with the real loader around a tiny engine, so that tests can change it at will."""

from dataclasses import replace

from srml_pg.client.resources import Release, this_release

ENTRY = b"""
from importlib import import_module

def call(target, args):
    module, function = target.split(".")
    return getattr(import_module("srml_pg.server." + module), function)(*args)
"""
PROBE = """
import pkgutil, sys, traceback
import plpy

def ask(question):
    if question == "data":
        return pkgutil.get_data("srml_pg.server", "awkward.txt").hex()
    if question == "cached":
        return str(bool(__loader__.bytecode))
    if question == "modules":
        return " ".join(sorted(name for name in sys.modules if name.startswith("srml_pg")))
    if question == "traceback":
        try:
            raise ValueError("{answer}")
        except ValueError:
            return traceback.format_exc()
    return "{answer} " + question
"""
AWKWARD = (
    "é€😀 ${name} $srml$ $$ ~41 \\ \r\n\t\0 :'x' @BUILD@ @extschema@\n\\echo MODULE_PATHNAME"
).encode()
FUNCTIONS = """
CREATE OR REPLACE FUNCTION srml._rebuild() RETURNS void LANGUAGE sql AS '';
CREATE OR REPLACE FUNCTION srml.ask(question text) RETURNS text
STABLE LANGUAGE plpython3u AS $python$ probe.ask $python$;
"""


def miniature(answer="one", **changes):
    real = this_release().engine
    kept = ("srml_pg/__init__.py", "srml_pg/server/__init__.py", "srml_pg/server/boot.py")
    engine = {
        **{path: real[path] for path in kept},
        "srml_pg/server/entry.py": ENTRY,
        "srml_pg/server/probe.py": PROBE.format(answer=answer).encode(),
        "srml_pg/server/unused.py": b"",
        "srml_pg/server/awkward.txt": AWKWARD,
    }
    migrations = {"0001_rulesets.sql": "CREATE TABLE srml.rulesets (name text, id serial);"}
    return replace(Release("1.0", engine, migrations, {"ask.sql": FUNCTIONS}), **changes)


def ask(conn, question):
    return conn.execute("SELECT srml.ask(%s)", [question]).fetchone()[0]
