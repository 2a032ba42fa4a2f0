"""The files for `CREATE EXTENSION srml`, made of the same statements as the install script."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from srml_pg.client.resources import Release, this_release
from srml_pg.client.script import assemble, contents, step

# Naming the schema here has PostgreSQL create it outside the extension. Were it a member,
# pg_dump would skip the objects that are generated in it for rule sets.
_CONTROL = """\
comment = 'Business rules, and the engine that enforces them'
default_version = '{version}'
requires = 'plpython3u'
schema = 'srml'
relocatable = false
superuser = true
"""
_NOT_FOR_PSQL = '\\echo Use "CREATE EXTENSION srml CASCADE" to load this file. \\quit\n'


def write_extension(
    directory: Path, *, upgrade_from: Iterable[str] = (), release: Release | None = None
) -> list[Path]:
    """Write the control file and scripts, and return their paths.

    Every version whose script is already in `directory` or that `upgrade_from` names gets a
    direct upgrade. It is the same script, since the ledger knows what remains to be done.
    """
    release = release or this_release()
    parts = [_NOT_FOR_PSQL, step("enter"), *contents(release), step("extension"), step("leave")]
    script = assemble(release, parts)
    present = (path.stem.split("--")[1] for path in directory.glob("srml--*.sql"))
    older = sorted({*present, *upgrade_from} - {release.version})
    files = {
        f"srml--{release.version}.sql": script,
        **{f"srml--{version}--{release.version}.sql": script for version in older},
        # Last, so that the server never offers a version whose script is incomplete.
        "srml.control": _CONTROL.format(version=release.version),
    }
    directory.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (directory / name).write_text(text, encoding="ascii")
        (directory / name).chmod(0o644)  # The server must read it, whatever the umask.
    return [directory / name for name in files]
