"""Adds a rule to the text of a rule file, or drops one. The rest of the text stays as it is."""

from __future__ import annotations

from collections.abc import Iterable

from lxml import etree

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.rules.model import Rule
from srml_pg.rules.reader import rules_in
from srml_pg.xml.elements import SRML, attribute
from srml_pg.xml.splicer import INDENT, Splicer, attributes
from srml_pg.xsd.includes import SCHEMATRON_SCHEMA, parse_source

_DEFINITION = f"{{{SRML}}}srml-def"
_SECTION = f"{{{SRML}}}rules-for"
_EMPTY = f'<srml:srml-def xmlns:srml="{SRML}">\n</srml:srml-def>\n'


def add_rule(
    xsd: str | None,
    id: str,
    root: str,
    *,
    target: str | None = None,
    value: str | None = None,
    assertion: str | None = None,
    mode: str | None = None,
    message: str | None = None,
    deferred: bool | None = False,
    on: str | Iterable[str] | None = None,
    severity: str | None = None,
) -> str:
    """The file with one more short rule, after its others; for None, a new `srml-def` file.

    Raises RuleSetError if the id is taken or the rule is not valid.
    """
    text = _EMPTY if xsd is None else xsd
    top, rules = _read(text)
    if not (id and id.strip() and root and root.strip()):
        raise RuleSetError("a rule needs an id and a root")
    for _, rule in rules:
        if rule.id == id.strip():
            raise RuleSetError(
                f'there is already a rule "{rule.id}"; drop it first, or choose another id',
                line=rule.line,
            )
    events = on if on is None or isinstance(on, str) else " ".join(on)
    written = {
        "id": id,
        "on": events and " ".join(events.lower().replace(",", " ").split()),
        "target": target,
        "value": value,
        "assert": assertion,
        "mode": None if mode is None or mode.lower() == "validate" else mode.lower(),
        "deferred": "true" if deferred else None,
        "severity": None if severity is None or severity.lower() == "error" else severity.lower(),
        "message": message,
    }
    parent, lines = _placed(top, root, attributes(written))
    splicer = Splicer(text, top)
    splicer.append(parent, lines)
    edited = splicer.result()
    try:
        _read(edited)
    except RuleSetError as error:
        # The line is one of a text that the caller will never see.
        error.line, error.rule = None, id
        raise
    return edited


def drop_rule(xsd: str, id: str) -> str:
    """The file without that rule. The others keep their ids, generated ones included."""
    top, rules = _read(xsd)
    element = next((element for element, rule in rules if rule.id == id), None)
    if element is None:
        advice = did_you_mean(id, (rule.id for _, rule in rules))
        if any(top.iterchildren("{*}include", "{*}import")):
            advice += "; a rule of an included file is dropped from that file"
        raise RuleSetError(f'there is no rule "{id}"{advice}')
    section = next(element.iterancestors())
    splicer = Splicer(xsd, top)
    splicer.remove(section if len(section) == 1 else element)  # len() counts comments too.
    kept = [(other, rule) for other, rule in rules if other is not element]
    for (other, before), (_, after) in zip(kept, _read(splicer.result())[1], strict=True):
        if after.id != before.id:
            splicer.add_attribute(other, "id", before.id)
    return splicer.result()


def _read(text: str) -> tuple[etree._Element, list[tuple[etree._Element, Rule]]]:
    file = parse_source(text, None)
    if file.root.tag == SCHEMATRON_SCHEMA:
        raise RuleSetError("a Schematron schema cannot be edited rule by rule; load it again")
    return file.root, rules_in(file, {})


def _placed(top: etree._Element, root: str, written: str) -> tuple[etree._Element, list[str]]:
    """The element to append to, and the lines to append: the rule, inside what is missing."""
    *_, parent = top, *top.iter(_DEFINITION, _SECTION)
    if parent.tag == _SECTION and attribute(parent, "root") == root:
        return parent, [f"<{_prefix(parent)}rule{written}/>"]
    parent = parent if parent.tag == _DEFINITION else next(parent.iterancestors(_DEFINITION), top)
    srml = _prefix(parent) if parent.tag == _DEFINITION else "srml:"
    lines = _inside(f"{srml}rules-for", attributes({"root": root}), [f"<{srml}rule{written}/>"])
    if parent.tag != _DEFINITION:
        lines = _inside("srml:srml-def", attributes({"xmlns:srml": SRML}), lines)
        xsd = _prefix(top)
        lines = _inside(f"{xsd}annotation", "", _inside(f"{xsd}appinfo", "", lines))
    return parent, lines


def _prefix(element: etree._Element) -> str:
    return f"{element.prefix}:" if element.prefix else ""


def _inside(name: str, written: str, lines: list[str]) -> list[str]:
    return [f"<{name}{written}>", *(INDENT + line for line in lines), f"</{name}>"]
