"""The files that the install script is made of."""

from __future__ import annotations

import re
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from srml_pg import __version__

PACKAGE = Path(__file__).resolve().parent.parent
SERVER_SIDE = (
    *("xml", "xsd", "expressions", "rules", "engine", "documents"),
    *("plan", "sqlgen", "rows", "triggers", "server"),
)


def shipped(directory: str) -> Path:
    """A top-level directory of the project: inside the package in a wheel, else beside it."""
    data = PACKAGE / "data"
    return (data if data.is_dir() else PACKAGE.parent) / directory


@dataclass(frozen=True)
class Release:
    """Everything that goes into a database. Each dictionary is by file name, in order."""

    version: str
    engine: dict[str, bytes]
    migrations: dict[str, str]
    sql: dict[str, str]

    @property
    def build(self) -> str:
        """A hash that changes whenever any of the files does."""
        return sha256(ascii(self).encode()).hexdigest()[:16]


def this_release() -> Release:
    files = [PACKAGE / name for name in ("__init__.py", "errors.py", "limits.py")]
    files += (path for layer in SERVER_SIDE for path in (PACKAGE / layer).rglob("*"))
    engine = {
        # A checkout with CRLF line ends gives the same script as any other.
        path.relative_to(PACKAGE.parent).as_posix(): path.read_bytes().replace(b"\r\n", b"\n")
        for path in files
        if path.is_file() and path.parent.name != "__pycache__" and _is_source(path)
    }
    return Release(__version__, dict(sorted(engine.items())), _sql("migrations"), _sql("sql"))


def _is_source(path: Path) -> bool:
    """False for stubs, and for what editors and file managers leave behind."""
    return re.fullmatch(r"[\w-]+\.(?!pyi$|pyc$)\w+", path.name) is not None


def _sql(directory: str) -> dict[str, str]:
    paths = sorted(filter(_is_source, shipped(directory).glob("*.sql")))
    return {path.name: path.read_text(encoding="utf-8") for path in paths}
