"""Reading the elements of a rule file or an XSD, and the namespaces that they use."""

from __future__ import annotations

from lxml import etree

from srml_pg.xml.parser import WHITE_SPACE

SRML = "http://www.sed.inf.u-szeged.hu/SRMLSchema"
XSD = "http://www.w3.org/2001/XMLSchema"
SCHEMATRON = "http://purl.oclc.org/dsdl/schematron"
XML_NAMESPACE = "http://www.w3.org/XML/1998/namespace"


def local_name(element: etree._Element) -> str:
    return str(element.tag).rpartition("}")[2]


def children(element: etree._Element) -> list[etree._Element]:
    """The child elements, without comments and processing instructions."""
    return list(element.iterchildren("*"))


def text_of(element: etree._Element) -> str:
    """The element's own text, joined across comments."""
    return (element.text or "") + "".join(child.tail or "" for child in element)


def attribute(element: etree._Element, name: str) -> str | None:
    """An attribute's value without padding."""
    value = element.get(name)
    return None if value is None else value.strip(WHITE_SPACE)


def prefixes(element: etree._Element) -> dict[str, str]:
    """The prefixes in scope. The default namespace does not apply to names in rules."""
    return {prefix: uri for prefix, uri in element.nsmap.items() if prefix}
