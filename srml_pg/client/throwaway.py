"""A PostgreSQL server that lasts for one `with` block: for the demo, tests and benchmarks."""

from __future__ import annotations

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psycopg
from psycopg.conninfo import make_conninfo

from srml_pg.client.binaries import server_with_plpython

_START_SECONDS = 60
_SETTINGS = {
    "listen_addresses": "",
    "fsync": "off",
    "full_page_writes": "off",
    "timezone": "UTC",
}


class ServerError(OSError):
    """There is no server to start, or it would not start."""


@dataclass(frozen=True)
class Server:
    """A running server. It trusts everyone who can reach its socket, in a private directory."""

    bin_dir: Path
    directory: Path
    port: int = 5432
    user: str = "postgres"

    @property
    def host(self) -> str:
        return str(self.directory)

    @property
    def log(self) -> Path:
        return self.directory / "log"

    def dsn(self, dbname: str = "postgres") -> str:
        # The empty values keep PGHOSTADDR, which would win over `host`, and PGOPTIONS out.
        return make_conninfo(
            host=self.host, hostaddr="", port=self.port, user=self.user, dbname=dbname, options=""
        )

    def connect(self, dbname: str = "postgres", **options: Any) -> psycopg.Connection[Any]:
        """An autocommit connection, as the superuser unless `user` says otherwise."""
        defaults: dict[str, Any] = {"autocommit": True}
        return psycopg.connect(self.dsn(dbname), **(defaults | options))


@contextmanager
def throwaway_server(
    bin_dir: Path | None = None,
    settings: Mapping[str, str] | None = None,
    *,
    environment: Mapping[str, str] | None = None,
) -> Iterator[Server]:
    """Start a new UTF-8 server, and afterwards stop it and remove its files.

    `bin_dir` defaults to an installation with PL/Python. `settings` are server parameters; fsync
    is off unless they turn it on. `environment` adds to the server's own, which is otherwise bare.
    """
    bin_dir = bin_dir or server_with_plpython()
    if bin_dir is None:
        raise ServerError(
            "found no PostgreSQL 15 or later with PL/Python; on Debian and Ubuntu, install"
            " postgresql, postgresql-plpython3-VERSION and python3-lxml"
        )
    # A socket's path may be about 100 bytes long, and root's TMPDIR may be closed to others.
    parent = "/tmp" if os.geteuid() == 0 or len(tempfile.gettempdir()) > 60 else None
    with tempfile.TemporaryDirectory(prefix="srml-pg-", dir=parent) as name:
        server = Server(bin_dir, Path(name))
        launch: dict[str, Any] = {
            "cwd": name,
            # The caller's virtual environment and PG* variables are not meant for this server.
            "env": {"PATH": os.defpath, "LC_ALL": "C", **(environment or {})},
            "stdin": subprocess.DEVNULL,
            "stderr": subprocess.STDOUT,
            "start_new_session": True,  # Ctrl-C at a psql prompt must not reach it.
            **_unprivileged(server.directory),
        }
        programs = _reachable(server, launch)
        with server.log.open("ab") as log:
            options = ["-U", server.user, "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
            initdb = [str(programs / "initdb"), "-D", "data", *options]
            if subprocess.run(initdb, stdout=log, **launch).returncode:
                raise _failure(server)
            chosen = {**_SETTINGS, **(settings or {}), "port": str(server.port)}
            command = [str(programs / "postgres"), "-D", "data", "-k", name]
            command += (f"--{key}={value}" for key, value in chosen.items())
            process = subprocess.Popen(command, stdout=log, **launch)
        try:
            _wait_for(server, process)
            yield server
        finally:
            process.send_signal(signal.SIGQUIT)  # Immediate shutdown: nothing is worth saving.
            process.wait()


def _unprivileged(directory: Path) -> dict[str, Any]:
    """Popen's options to leave root, as which PostgreSQL refuses to run."""
    if os.geteuid() != 0:
        return {}
    try:
        account = pwd.getpwnam("postgres")
    except KeyError:
        account = pwd.getpwnam("nobody")
    os.chown(directory, account.pw_uid, account.pw_gid)
    return {"user": account.pw_uid, "group": account.pw_gid, "extra_groups": []}


def _reachable(server: Server, launch: dict[str, Any]) -> Path:
    """The bin directory, or that of a copy if the server's account cannot enter the original.

    A wheel that root installed under its home directory is such a case.
    """
    programs = server.bin_dir.resolve()
    if not (programs / "initdb").exists():
        raise ServerError(f"there is no PostgreSQL server in {server.bin_dir}")
    if subprocess.run(["test", "-x", programs / "initdb"], **launch).returncode == 0:
        return programs
    # A wheel's programs find their libraries in PACKAGE.libs, by a relative path.
    base = programs.parent.parent.parent
    copies = server.directory / "programs"
    for original in (programs.parent, base / f"{programs.parent.parent.name}.libs"):
        if original.is_dir():
            shutil.copytree(original, copies / original.relative_to(base))
    for path in (copies, *copies.rglob("*")):
        path.chmod(0o755)
    return copies / programs.relative_to(base)


def _wait_for(server: Server, process: subprocess.Popen[bytes]) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        try:
            server.connect().close()
        except psycopg.OperationalError:
            time.sleep(0.02)
        else:
            return
    raise _failure(server)


def _failure(server: Server) -> ServerError:
    last_lines = server.log.read_text(errors="replace").strip().splitlines()[-4:]
    return ServerError(f"PostgreSQL in {server.bin_dir} did not start: {' '.join(last_lines)}")
