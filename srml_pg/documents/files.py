"""Local files: finding, reading and replacing them. Nothing is ever fetched."""

from __future__ import annotations

import errno
import os
import re
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple
from urllib.parse import unquote

from lxml import etree

from srml_pg.limits import MAX_BYTES
from srml_pg.rules.model import Definition
from srml_pg.rules.reader import read_definition
from srml_pg.xml.parser import iterparse

_CHUNK = 1 << 16
_XSI = "{http://www.w3.org/2001/XMLSchema-instance}"


def local_path(location: str, base: str | None) -> str:
    """The file that a `schemaLocation` names, from the file `base` or the working directory.

    Raises LookupError for a URL, other than a `file:` URL of this host.
    """
    path = re.sub(r"(?i)^file:(//(localhost)?(?=/)|(?!//))", "", location.strip())
    # One letter before the colon is a drive; two leading slashes name a host.
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:|[/\\]{2}", path):
        raise LookupError("URLs are never fetched; save the file and give its path")
    directory = os.path.dirname(base or "")
    spellings = (unquote(path), path, path.replace("\\", "/"))
    paths = [os.path.normpath(os.path.join(directory, each)) for each in spellings]
    return next(filter(os.path.exists, paths), paths[1])


def chunks_of(file: BinaryIO, progress: Callable[[int], object] | None = None) -> Iterator[bytes]:
    """A file's content in parts, telling `progress` the size of each read."""
    held = b""
    while chunk := file.read(_CHUNK):
        if progress:
            progress(len(chunk))
        held += chunk
        if len(held) >= 1024:  # The first must hold the XML declaration, however short reads are.
            yield held
            held = b""
    yield held


def schema_location(chunks: Iterable[bytes]) -> str | None:
    """The XSD that a document's root names for itself. Reads no further than its start tag."""
    _, root = next(iterparse(chunks, events=("start",)))
    words = root.get(f"{_XSI}schemaLocation", "").split()
    named: dict[str | None, str] = dict(zip(words[::2], words[1::2], strict=False))
    if unqualified := root.get(f"{_XSI}noNamespaceSchemaLocation", "").strip():
        named[None] = unqualified
    return named.get(etree.QName(root).namespace) or next(iter(named.values()), None)


def file_resolver(location: str, base: str | None) -> tuple[str, bytes]:
    """The resolver for `read_definition` that reads includes and imports from local files."""
    path = local_path(location, base)
    if not os.path.isfile(path):  # Reading a device or a pipe might never end.
        raise LookupError(f"{path} is not a file" if os.path.exists(path) else f"no file {path}")
    try:
        with open(path, "rb") as file:
            return path, file.read(MAX_BYTES + 1)  # The reader refuses the excess.
    except OSError as error:
        raise LookupError(f"{path}: {error.strerror}") from None


class RuleText(NamedTuple):
    """A rule file with all that it includes, to be read again where the files are not."""

    content: bytes | str
    name: str | None
    included: tuple[tuple[tuple[str, str | None], tuple[str, bytes]], ...]
    """What the resolver was asked, and what it answered."""

    def read(self) -> Definition:
        answers = dict(self.included)
        return read_definition(self.content, name=self.name, resolver=lambda *key: answers[key])


def read_local(content: bytes | str, name: str | None) -> tuple[Definition, RuleText]:
    """Rules that may include local files, if they have a name themselves."""
    answers: dict[tuple[str, str | None], tuple[str, bytes]] = {}
    contents: dict[str, bytes] = {}

    def resolve(location: str, base: str | None) -> tuple[str, bytes]:
        if (location, base) not in answers:
            path, text = file_resolver(location, base)
            answers[location, base] = path, contents.setdefault(path, text)
        return answers[location, base]

    definition = read_definition(content, name=name, resolver=None if name is None else resolve)
    return definition, RuleText(content, name, tuple(answers.items()))


def replace_file(path: str, content: bytes) -> None:
    """Give a file new content at once or not at all. It keeps its mode, and its owner if it may."""
    import tempfile

    real = os.path.realpath(path)  # A symbolic link stays one.
    status = os.stat(real)
    if not (stat.S_ISREG(status.st_mode) and os.access(real, os.W_OK)):
        raise OSError(errno.EACCES, "not a file that can be written", path)
    handle, temporary = tempfile.mkstemp(prefix=".srml-", dir=os.path.dirname(real))
    try:
        with open(handle, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(handle)
        if hasattr(os, "chown"):
            with suppress(PermissionError):
                os.chown(temporary, status.st_uid, status.st_gid)
        os.chmod(temporary, stat.S_IMODE(status.st_mode))
        os.replace(temporary, real)
    except BaseException:
        with suppress(FileNotFoundError):
            os.unlink(temporary)
        raise
