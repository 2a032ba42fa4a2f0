"""Builds the one script that installs or upgrades srml.

The script is ASCII, so any client encoding reads it alike, and never holds `${`, which Flyway
would take for a placeholder. Its fixed parts are the files in `steps/`.
"""

from __future__ import annotations

import re

from srml_pg.client.resources import PACKAGE, Release, this_release
from srml_pg.plan.quoting import dollar_quoted, literal

_PYTHON_BODY = re.compile(r"\$python\$\s*([\w.]+)\s*\$python\$")
_CLOSED = re.compile(r"^REVOKE ALL ON FUNCTION srml\.(\w+) FROM PUBLIC;", re.MULTILINE)
_CALL = """$python$
call = GD.get("srml engine {build}") or GD[plpy.execute("SELECT srml._boot()")[0]["_boot"]]
return call("{target}", args)
$python$"""


def install_script(*, transaction: bool = True, release: Release | None = None) -> str:
    """The install-or-upgrade script. It can be run again, and twice at once.

    With `transaction=False` it has no BEGIN or COMMIT and must run inside the caller's.
    """
    release = release or this_release()
    parts = [step("enter"), step("python"), *contents(release), step("rebuild"), step("leave")]
    if transaction:
        # An install that waited for another must see what that one committed.
        parts = ["BEGIN ISOLATION LEVEL READ COMMITTED;\n", *parts, "COMMIT;\n"]
    return assemble(release, parts)


def uninstall_script(*, force: bool = False) -> str:
    """One statement that removes srml, and does nothing where it is not installed.

    It refuses while users' objects depend on ours and, without `force`, while rule sets exist.
    """
    return step("uninstall", DISCARD="true" if force else "false")


def contents(release: Release) -> list[str]:
    """The statements that the plain script and the extension's have in common."""
    build = release.build
    numbers = {name: int(name.partition("_")[0]) for name in release.migrations}
    last = str(max(numbers.values(), default=0))
    parts = [step("lxml"), step("schema", VERSION=release.version, LAST_MIGRATION=last)]
    for name, text in release.migrations.items():
        statements = dollar_quoted("\n" + text)
        once = step("migration", NUMBER=str(numbers[name]), NAME=literal(name), SQL=statements)
        parts.append(f"-- migrations/{name}\n{once}")
    parts.append(step("migrated", LAST_MIGRATION=last))
    boot = release.engine["srml_pg/server/boot.py"].decode()
    parts.append(
        step(
            "engine",
            VERSION=release.version,
            BUILD=build,
            SOURCES=dollar_quoted(_sources(release)),
            BOOT=dollar_quoted(f'\n{boot}\n\nreturn start(GD, "{build}")\n'),
        )
    )
    for name, text in release.sql.items():
        linked = _PYTHON_BODY.sub(lambda body: _CALL.format(build=build, target=body[1]), text)
        parts.append(f"-- sql/{name}\n{linked}")
    closed = literal("{" + ",".join(_CLOSED.findall("".join(release.sql.values()))) + "}")
    return [*parts, step("privileges", CLOSED=closed), step("mend")]


def assemble(release: Release, parts: list[str]) -> str:
    script = "\n".join([f"-- srml-pg {release.version}, build {release.build}\n", *parts])
    if unsafe := re.search(r"[^\x00-\x7f]|\$\{", script):
        around = script[max(unsafe.start() - 40, 0) : unsafe.end() + 40]
        raise ValueError(f"the install script must be ASCII and free of '${{', near {around!a}")
    return script


def step(file: str, /, **values: str) -> str:
    """A file of `steps/` with each @NAME@ replaced. The values are SQL, and are not rescanned."""
    text = (PACKAGE / "client" / "steps" / f"{file}.sql").read_text(encoding="utf-8")
    return re.sub(r"@([A-Z_]+)@", lambda name: values[name[1]], text)


def _sources(release: Release) -> str:
    rows = (
        f"({literal(path)}, {dollar_quoted(_escaped(content))})"
        for path, content in release.engine.items()
    )
    return "\nVALUES\n" + ",\n\n".join(rows) + "\n"


def _escaped(content: bytes) -> str:
    """Readable text, with `~XX` for each byte that some tool on the way might change.

    CREATE EXTENSION is one: it drops lines that start with `\\echo` and fills in `@extschema@`
    and its kin.
    """
    risky = rb"[^\n -}]|\$(?=\{)|@(?=ext)|\\(?=echo)|M(?=ODULE_PATHNAME)"
    return re.sub(risky, lambda byte: b"~%02X" % byte[0][0], content).decode("ascii")
