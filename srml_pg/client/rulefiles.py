"""A rule file on the client, and the rows of `srml.rulesets` that stand for it in the server."""

from __future__ import annotations

import os
import posixpath
import re
from html import escape, unescape

from srml_pg.documents.files import file_resolver
from srml_pg.limits import MAX_BYTES
from srml_pg.rules.model import Definition
from srml_pg.rules.reader import read_definition
from srml_pg.xml.elements import XSD
from srml_pg.xml.parser import decode
from srml_pg.xsd.includes import SCHEMATRON_SCHEMA, Files, link_schemas, parse_source

Source = str | bytes | os.PathLike[str]
"""A path, or the XML itself: bytes, or text that starts with `<`."""

# Comments, CDATA and processing instructions are matched only to be passed over.
_LOCATION = re.compile(
    r"""<!--.*?-->|<!\[CDATA\[.*?]]>|<\?.*?\?>
      |(?P<before><(?:[^\s<>:]+:)?(?:include|import|redefine|extends)
           (?:\s+[^\s=<>]+\s*=\s*(?:"[^"]*"|'[^']*'))*?\s+(?:schemaLocation|href)\s*=\s*
         |\bdoc(?:ument)?\s*\(\s*)
       (?P<quote>["']|&quot;|&apos;)(?P<location>[^<]*?)(?P<fragment>\#[^<]*?)?(?P=quote)""",
    re.DOTALL | re.VERBOSE,
)


def read_rules(source: Source) -> Definition:
    """The rule set, with its includes read from local files."""
    path, content = _read(source)
    return read_definition(content, name=path, resolver=file_resolver)


def is_for_documents(content: bytes | str, path: str | None = None) -> bool:
    """Whether the rules are Schematron, which cannot apply to tables."""
    return parse_source(content, path).root.tag == SCHEMATRON_SCHEMA


def includes_prefix(name: str) -> str:
    return f"{name}.includes/"


def rows_for(name: str, source: Source) -> dict[str, str]:
    """The text to store under each row name: the includes first, then the rule set itself.

    Two rule sets may each include a `types.xsd` of their own, so includes are stored under the
    rule set's prefix, and a location that would miss its row is rewritten. One that is not
    a local file is left as it is, for the server to look up among the other rows.
    """
    main, content = _read(source)
    contents = {main: content}
    is_schematron = is_for_documents(content, main)
    links: dict[tuple[str | None, str], str | None] = {}

    def record(location: str, base: str | None) -> tuple[str, bytes | str]:
        try:
            path, text = file_resolver(location, base)
        except LookupError:
            if is_schematron:
                raise
            return "", f'<schema xmlns="{XSD}"/>'
        same = (known for known in contents if known and os.path.samefile(known, path))
        path = next(same, path)
        contents[path] = text
        links[base, location.strip()] = path
        return path, text

    if is_schematron:  # Only reading its expressions shows which documents they name.
        read_definition(content, name=main, resolver=record)
    else:
        link_schemas(Files(content, main, record))
    included = {path: os.path.abspath(path) for path in contents if path and path != main}
    root = os.path.commonpath(list(map(os.path.dirname, included.values())) or [os.sep])
    rows: dict[str | None, str] = {
        path: includes_prefix(name) + os.path.relpath(absolute, root).replace(os.sep, "/")
        for path, absolute in included.items()
    }
    rows[main] = name
    return {
        row: _relinked(
            contents[path], row, {link: rows[to] for (at, link), to in links.items() if at == path}
        )
        for path, row in rows.items()
    }


def _relinked(content: bytes | str, row: str, targets: dict[str, str]) -> str:
    def relink(found: re.Match[str]) -> str:
        location = unescape(found["location"] or "").strip()
        reached = posixpath.normpath(posixpath.join(posixpath.dirname(row), location))
        if targets.get(location, reached) == reached:
            return found[0]
        target = escape(targets[location]) + (found["fragment"] or "")
        return found["before"] + found["quote"] + target + found["quote"]

    text = content.removeprefix("\ufeff") if isinstance(content, str) else decode(content)
    return _LOCATION.sub(relink, text) if targets else text


def _read(source: Source) -> tuple[str | None, bytes | str]:
    """The path, if there is one, and the content."""
    if isinstance(source, bytes):
        return None, source
    if isinstance(source, str) and source.lstrip("\ufeff \t\r\n").startswith("<"):
        return None, source
    with open(source, "rb") as file:
        return os.path.normpath(source), file.read(MAX_BYTES + 1)  # The reader refuses the excess.
