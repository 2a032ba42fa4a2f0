"""A document's findings in SVRL, Schematron's own language for reports."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from lxml import etree

from srml_pg.documents.names import local_part, namespace_part
from srml_pg.documents.results import Remark
from srml_pg.documents.schematron import Trace, place, worded
from srml_pg.documents.tree import Element, Tree
from srml_pg.xml.elements import XML_NAMESPACE

if TYPE_CHECKING:
    from srml_pg.engine.xpath.schematron import Failure

SVRL = "http://purl.oclc.org/dsdl/svrl"


def report(tree: Tree, trace: Trace, others: list[Remark]) -> str:
    """`others` are the findings of XSDs and of SRML rules, which come as one more pattern."""
    programs = list(dict.fromkeys(program for program, _, _ in trace))
    heading = {"title": programs[0].schema.title, "phase": programs[0].phase} if programs else {}
    top = etree.Element(f"{{{SVRL}}}schematron-output", nsmap={"svrl": SVRL})
    top.attrib.update({name: value for name, value in heading.items() if value})
    for prefix, uri in dict.fromkeys(
        p for each in programs for p in each.schema.namespaces.items()
    ):
        _add(top, "ns-prefix-in-attribute-values", {"prefix": prefix, "uri": uri})
    if others or not trace:
        _add(top, "active-pattern", {"name": "XSD and SRML"})
        _add(top, "fired-rule", {"context": "/"})
    for remark in others:
        attributes = {"test": remark.rule, "id": remark.rule, "flag": remark.severity}
        attributes["location"] = _location(tree, remark.element, remark.rest)
        _add(_add(top, "failed-assert", attributes), "text", {}).text = remark.message
    for _, pattern, firings in trace:
        _add(top, "active-pattern", {"id": pattern.id, "name": pattern.title or pattern.id})
        for context, failures in firings:
            _add(top, "fired-rule", context.written)
            _add_failures(top, tree, failures)
    etree.indent(top)
    return etree.tostring(top, encoding="unicode") + "\n"


def _add_failures(top: Element, tree: Tree, failures: Iterable[Failure]) -> None:
    for failure in failures:
        assertion = failure.assertion
        kind = "successful-report" if assertion.reports else "failed-assert"
        location = _location(tree, *place(failure.node))
        entry = _add(top, kind, {**assertion.written, "location": location})
        for note, text in zip(assertion.notes, failure.notes, strict=True):
            reference = _add(entry, f"{note.kind}-reference", {note.kind: note.id})
            _add(reference, "text", {f"{{{XML_NAMESPACE}}}lang": note.language}).text = text
        _add(entry, "text", {}).text = worded(failure, default=False)


def _add(parent: Element, name: str, attributes: Mapping[str, str | None]) -> Element:
    given = {key: value for key, value in attributes.items() if value is not None}
    return etree.SubElement(parent, f"{{{SVRL}}}{name}", given)


def _location(tree: Tree, element: Element, rest: str) -> str:
    """A path that any XPath processor can follow without being told a prefix."""
    if rest.startswith("/.."):
        return rest.removeprefix("/..") or "/"
    prefix, colon, local = rest.removeprefix("/@").partition(":")
    scope = {**element.nsmap, "xml": XML_NAMESPACE}
    if rest.startswith("/@") and colon and prefix in scope:
        rest = "/@" + _test(f"{{{scope[prefix]}}}{local}")
    elif not rest.startswith("/@") and "(" not in rest:
        rest = ""  # It names a target that is missing.
    steps = (
        f"/{_test(str(each.tag))}[{tree.position(each) or 1}]"
        for each in (*reversed(list(element.iterancestors())), element)
    )
    return "".join(steps) + rest


def _test(tag: str) -> str:
    if not (namespace := namespace_part(tag)):
        return tag
    quote = '"' if "'" in namespace else "'"
    return f"*[local-name()='{local_part(tag)}' and namespace-uri()={quote}{namespace}{quote}]"
