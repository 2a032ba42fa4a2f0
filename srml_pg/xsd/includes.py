"""A rule file, and the files that it includes or imports."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from lxml import etree

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.limits import MAX_BYTES, MAX_FILES
from srml_pg.xml import parser
from srml_pg.xml.elements import SRML, XSD, attribute, local_name

Resolver = Callable[[str, str | None], tuple[str, bytes | str]]
"""From a `schemaLocation` and the name of the file that holds it, to a name and a content.

One file always gets the same name. Raises LookupError with the cause.
"""

SCHEMA = f"{{{XSD}}}schema"


@dataclass(eq=False)
class Source:
    name: str | None
    root: etree._Element
    links: list[tuple[etree._Element, Source]] = field(default_factory=list)
    """Each `xsd:include` or `xsd:import` with a location, and the file that it brings."""


@contextmanager
def within(name: str | None) -> Iterator[None]:
    """Give errors the name of the file, unless they have one."""
    try:
        yield
    except parser.XmlError as error:
        raise RuleSetError(error.cause, line=error.line, source=name) from None
    except RuleSetError as error:
        error.source = error.source or name
        raise


def parse_source(content: bytes | str, name: str | None) -> Source:
    """One file, whose root is `xsd:schema` or `srml-def`."""
    with within(name):
        root = parser.parse(content, max_size=MAX_BYTES)
        homes = {"schema": XSD, "srml-def": SRML}
        found = local_name(root)
        if found not in homes:
            cause = f"the root is <{found}>, not xsd:schema or srml-def{did_you_mean(found, homes)}"
            raise RuleSetError(cause, line=root.sourceline)
        if (namespace := etree.QName(root).namespace) != homes[found]:
            place = f'the namespace "{namespace}"' if namespace else "no namespace"
            cause = f'<{found}> is in {place}, but must be in "{homes[found]}"'
            raise RuleSetError(cause, line=root.sourceline)
    return Source(name, root)


def load_sources(content: bytes | str, name: str | None, resolver: Resolver | None) -> list[Source]:
    """The main file, then each file that it reaches, once."""
    main = parse_source(content, name)
    sources, by_name, size = [main], {name: main}, len(content)
    for source in sources:
        for link in _links(source):
            with within(source.name):
                found, text = _resolve(link, source.name, resolver)
                if found not in by_name and name is None and text == content:
                    by_name[found] = main  # A cycle has led back to a main file without a name.
                if found not in by_name:
                    size += len(text)
                    if size > MAX_BYTES or len(sources) >= MAX_FILES:
                        limits = f"{MAX_FILES:,} files and {MAX_BYTES:,} bytes"
                        cause = f"the rule set is past the limit of {limits}"
                        raise RuleSetError(cause, line=link.sourceline)
                    by_name[found] = parse_source(text, found)
                    sources.append(by_name[found])
                if by_name[found].root.tag != SCHEMA:
                    cause = f'"{found}" is not an XSD, so it cannot be included or imported'
                    raise RuleSetError(cause, line=link.sourceline)
                source.links.append((link, by_name[found]))
    return sources


def _links(source: Source) -> Iterator[etree._Element]:
    for element in source.root.iterchildren(f"{{{XSD}}}*"):
        kind = local_name(element)
        if kind in ("redefine", "override"):
            cause = f"xsd:{kind} is not supported; use xsd:include, and derive a new type"
            raise RuleSetError(cause, line=element.sourceline, source=source.name)
        if kind in ("include", "import") and "schemaLocation" in element.attrib:
            yield element


def _resolve(
    link: etree._Element, base: str | None, resolver: Resolver | None
) -> tuple[str, bytes | str]:
    location = attribute(link, "schemaLocation") or ""
    try:
        if resolver is None:
            raise LookupError("the rules were given as text, with nowhere to look for other files")
        return resolver(location, base)
    except LookupError as error:
        cause = f'cannot {local_name(link)} "{location}": {error}'
        raise RuleSetError(cause, line=link.sourceline) from None
