"""A rule file, and the files that it includes or imports."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from lxml import etree

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.limits import MAX_BYTES, MAX_FILES
from srml_pg.xml import parser
from srml_pg.xml.elements import SCHEMATRON, SRML, XML_NAMESPACE, XSD, attribute, local_name

Resolver = Callable[[str, str | None], tuple[str, bytes | str]]
"""From a location and the name of the file that holds it, to a name and a content.

One file always gets the same name. Raises LookupError with the cause.
"""

SCHEMA = f"{{{XSD}}}schema"
SCHEMATRON_SCHEMA = f"{{{SCHEMATRON}}}schema"

# Schemas import these from a URL, and expect every validator to know them.
_XML_ATTRIBUTES = f"""<schema xmlns="{XSD}" targetNamespace="{XML_NAMESPACE}">
  <attribute name="lang"><simpleType><union memberTypes="language">
    <simpleType><restriction base="string"><length value="0"/></restriction></simpleType>
  </union></simpleType></attribute>
  <attribute name="space"><simpleType><restriction base="NCName">
    <enumeration value="default"/><enumeration value="preserve"/>
  </restriction></simpleType></attribute>
  <attribute name="base" type="anyURI"/>
  <attribute name="id" type="ID"/>
  <attributeGroup name="specialAttrs">
    <attribute ref="xml:base"/><attribute ref="xml:lang"/>
    <attribute ref="xml:space"/><attribute ref="xml:id"/>
  </attributeGroup>
</schema>"""


@dataclass(eq=False)
class Source:
    name: str | None
    root: etree._Element
    links: list[tuple[etree._Element, Source]] = field(default_factory=list)
    """Each `xsd:include`, `import` or `redefine` with a location, and the file that it brings."""


class Missing(RuleSetError):
    """The resolver has no such file."""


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
    """A main file, whose root is `xsd:schema`, `srml-def` or Schematron's `schema`."""
    source = _parsed(content, name)
    root, homes = source.root, {"schema": (XSD, SCHEMATRON), "srml-def": (SRML,)}
    found, namespace = local_name(root), etree.QName(root).namespace
    if found not in homes:
        cause = f"the root is <{found}>, not xsd:schema or srml-def, nor Schematron's schema"
        cause += did_you_mean(found, homes)
    elif namespace not in homes[found]:
        place = f'the namespace "{namespace}"' if namespace else "no namespace"
        wanted = '" or "'.join(homes[found])
        cause = f'<{found}> is in {place}, but must be in "{wanted}"'
    else:
        return source
    raise RuleSetError(cause, line=root.sourceline, source=name)


def _parsed(content: bytes | str, name: str | None) -> Source:
    with within(name):
        return Source(name, parser.parse(content, max_size=MAX_BYTES, skips_dtd=True))


class Files:
    """The files of one rule set. Each is read once, and together they stay within the limits."""

    def __init__(self, content: bytes | str, name: str | None, resolver: Resolver | None) -> None:
        self.main = parse_source(content, name)
        self.all = [self.main]
        self._content, self._resolver = content, resolver
        self._by_name = {name: self.main}
        self._size = len(content)

    def load(self, location: str, source: Source, link: etree._Element, verb: str) -> Source:
        """The file that `link`, an element of `source`, names."""
        try:
            if self._resolver is None:
                raise LookupError(
                    "the rules were given as text, with nowhere to look for other files"
                )
            name, text = self._resolver(location, source.name)
        except LookupError as error:
            cause = f'cannot {verb} "{location}": {error}'
            raise Missing(cause, line=link.sourceline, source=source.name) from None
        if name not in self._by_name and self.main.name is None and text == self._content:
            self._by_name[name] = self.main  # A cycle has led back to a main file without a name.
        if name not in self._by_name:
            self._size += len(text)
            if self._size > MAX_BYTES or len(self.all) >= MAX_FILES:
                limits = f"{MAX_FILES:,} files and {MAX_BYTES:,} bytes"
                cause = f"the rule set is past the limit of {limits}"
                raise RuleSetError(cause, line=link.sourceline, source=source.name)
            self._by_name[name] = _parsed(text, name)
            self.all.append(self._by_name[name])
        return self._by_name[name]


def link_schemas(files: Files) -> list[Source]:
    """The main file, then each XSD that it reaches, once."""
    unmet: list[tuple[Source, etree._Element, Missing]] = []
    for source in files.all:
        for link in _links(source):
            location, kind = attribute(link, "schemaLocation") or "", local_name(link)
            try:
                linked = files.load(location, source, link, kind)
            except Missing as error:
                if kind != "import":
                    raise
                unmet.append((source, link, error))
                continue
            if linked.root.tag != SCHEMA:
                cause = f'"{linked.name}" is not an XSD, so it cannot be included or imported'
                raise RuleSetError(cause, line=link.sourceline, source=source.name)
            source.links.append((link, linked))
    # An import's location is only a hint, so a namespace that is here already needs no other file.
    known = {attribute(s.root, "targetNamespace"): s for s in reversed(files.all)}
    for source, link, failure in unmet:
        namespace = attribute(link, "namespace")
        if namespace == XML_NAMESPACE and namespace not in known:
            known[namespace] = _parsed(_XML_ATTRIBUTES, None)
            files.all.append(known[namespace])
        if namespace not in known or namespace == attribute(source.root, "targetNamespace"):
            raise failure
        source.links.append((link, known[namespace]))
    return files.all


def _links(source: Source) -> Iterator[etree._Element]:
    for element in source.root.iterchildren(f"{{{XSD}}}*"):
        kind = local_name(element)
        if kind == "override":
            cause = "xsd:override is of XSD 1.1, and is not supported; use xsd:redefine"
            raise RuleSetError(cause, line=element.sourceline, source=source.name)
        if kind in ("include", "import", "redefine") and "schemaLocation" in element.attrib:
            yield element
