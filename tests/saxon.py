"""Schematron under other implementations: the reference stylesheets, run by Saxon or libxslt."""

from functools import cache

from lxml import etree, isoschematron
from saxonche import PySaxonProcessor

SCHEMATRON = "http://purl.oclc.org/dsdl/schematron"
SVRL = "{http://purl.oclc.org/dsdl/svrl}"


def schema(body, binding="xslt2", attributes=""):
    binding = f'queryBinding="{binding}"' if binding else ""
    return f"""<schema xmlns="{SCHEMATRON}" {binding} {attributes}
        xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
        xmlns:srml="http://www.sed.inf.u-szeged.hu/SRMLSchema"
        ><ns prefix="xs" uri="http://www.w3.org/2001/XMLSchema"/>{body}</schema>"""


@cache
def processor():
    return PySaxonProcessor(license=False)


class Reference:
    """A schema, compiled to XSLT by the stylesheets that come with lxml.

    Those copy each expression as it is, so they serve XPath 2.0 too once Saxon runs their output.
    """

    def __init__(self, text, phase=None, base=None):
        root = etree.fromstring(text.encode(), base_url=base)
        is_first = root.attrib.pop("queryBinding", "xslt") == "xslt"
        expanded = isoschematron.iso_abstract_expand(isoschematron.iso_dsdl_include(root))
        options = {"phase": etree.XSLT.strparam(phase)} if phase else {}
        stylesheet = isoschematron.iso_svrl_for_xslt1(expanded, **options)
        self._libxslt = etree.XSLT(stylesheet) if is_first else None
        if not is_first:
            stylesheet.getroot().set("version", "2.0")
            compiler = processor().new_xslt30_processor()
            text = etree.tostring(stylesheet, encoding="unicode")
            self._saxon = compiler.compile_stylesheet(stylesheet_text=text)

    def report(self, document):
        if self._libxslt:
            return etree.tostring(self._libxslt(etree.fromstring(document)))
        node = processor().parse_xml(xml_text=document, encoding="utf-8")
        return self._saxon.transform_to_string(xdm_node=node).encode()

    def findings(self, document):
        return findings(self.report(document), document)


def findings(report, document):
    """From SVRL: what failed, the node that its location finds, and the texts."""
    tree, found = etree.fromstring(document).getroottree(), []
    for entry in etree.fromstring(report).iter(f"{SVRL}failed-assert", f"{SVRL}successful-report"):
        path, _, attribute = entry.get("location").partition("/@")
        # The reference stylesheets give only the name of an attribute.
        place = f"@{attribute}" if attribute else tree.getpath(*tree.xpath(path))
        texts = sorted(" ".join("".join(part.itertext()).split()) for part in entry)
        found.append((entry.tag[len(SVRL) :], entry.get("id"), entry.get("flag"), place, *texts))
    return found
