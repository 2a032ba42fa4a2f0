"""Finding the files that a rule file or a document names. Nothing is ever fetched."""

from __future__ import annotations

import os
import re
from urllib.parse import unquote

MAX_FILE_BYTES = 64 * 1024 * 1024


def local_path(location: str, base: str | None) -> str:
    """The file that a `schemaLocation` names, from the file `base` or the working directory.

    Raises LookupError for a URL, other than a `file:` URL of this host.
    """
    path = re.sub(r"(?i)^file:(//(localhost)?(?=/)|(?!//))", "", location.strip())
    # One letter before the colon is a drive; two leading slashes name a host.
    if re.match(r"[A-Za-z][A-Za-z0-9+.-]+:|[/\\]{2}", path):
        raise LookupError("URLs are never fetched; save the file and give its path")
    directory = os.path.dirname(base or "")
    spellings = [os.path.join(directory, p) for p in (unquote(path), path, path.replace("\\", "/"))]
    return os.path.normpath(next(filter(os.path.exists, spellings), spellings[1]))


def file_resolver(location: str, base: str | None) -> tuple[str, bytes]:
    """The resolver for `read_definition` that reads includes and imports from local files."""
    path = local_path(location, base)
    if not os.path.isfile(path):  # Reading a device or a pipe might never end.
        raise LookupError(f"{path} is not a file" if os.path.exists(path) else f"no file {path}")
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise LookupError(f"{path}: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise LookupError(f"{path} is larger than {MAX_FILE_BYTES >> 20} MB")
    return path, content
