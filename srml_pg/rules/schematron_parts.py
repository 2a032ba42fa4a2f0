"""The elements of a Schematron schema, with includes followed and parameters put in."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from lxml import etree

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.limits import MAX_DEPTH, MAX_SCHEMATRON_PARTS, MAX_SCHEMATRON_TEXT
from srml_pg.xml.elements import SCHEMATRON, SRML, XML_NAMESPACE, local_name
from srml_pg.xsd.includes import Files, Source

XSLT = "http://www.w3.org/1999/XSL/Transform"

_VARIABLES = ("let", "xsl:variable")
_INLINE = ("name", "value-of", "emph", "dir", "span", "xsl:value-of", "xsl:text")
CONTENT = {
    "schema": (
        *("title", "p", "ns", "phase", "pattern", "rules", "diagnostics", "properties"),
        *(*_VARIABLES, "xsl:param", "xsl:key", "xsl:output"),
    ),
    "phase": ("p", "active", *_VARIABLES),
    "pattern": ("title", "p", "param", "rule", *_VARIABLES),
    "rules": ("title", "p", "rule"),
    "rule": (
        "title",
        "p",
        "assert",
        "report",
        "extends",
        "srml:rule",
        "srml:rule-def",
        *_VARIABLES,
    ),
    "diagnostics": ("diagnostic",),
    "properties": ("property",),
    **dict.fromkeys(("assert", "report", "diagnostic", "property", *_INLINE), _INLINE),
}
"""What each element may hold, apart from includes and the elements of other vocabularies."""

_UNSUPPORTED = {
    "schema": ("xpath-default-namespace",),
    "pattern": ("documents",),
    "rule": ("visit-each",),
    "phase": ("from", "when"),
    **dict.fromkeys((*_VARIABLES, "xsl:param"), ("as",)),
    "xsl:key": ("collation", "composite"),
}
"""The attributes that change what is checked, and so must not be passed over."""

_PREFIXES = {SCHEMATRON: "", XSLT: "xsl:", SRML: "srml:"}
_OLD_SCHEMATRON = "http://www.ascc.net/xml/schematron"
_CHECKS = (f"{{{SCHEMATRON}}}assert", f"{{{SCHEMATRON}}}report", f"{{{SRML}}}rule")
_XINCLUDE = "http://www.w3.org/2001/XInclude"


@dataclass
class Budget:
    """Includes and abstract parts multiply, so the limits are on what they come to."""

    files: Files
    parts: int = 0
    text: int = 0


@dataclass(frozen=True)
class Part:
    element: etree._Element
    source: Source
    budget: Budget
    parameters: Mapping[str, str] = field(default_factory=dict)
    """Those of the instance of an abstract pattern that it is read for."""
    depth: int = 0
    """How many includes and extensions have led here."""

    @property
    def kind(self) -> str | None:
        """Its name, with `xsl:` or `srml:` for those vocabularies. None for any other."""
        namespace, _, local = str(self.element.tag).rpartition("}")
        prefix = _PREFIXES.get(namespace[1:])
        return None if prefix is None else prefix + local

    def refusal(self, cause: str) -> RuleSetError:
        return RuleSetError(cause, line=self.element.sourceline, source=self.source.name)

    @contextmanager
    def located(self, rule: str | None = None) -> Iterator[None]:
        try:
            yield
        except RuleSetError as error:
            if not (error.source or error.line):
                error.line, error.source = self.element.sourceline, self.source.name
            error.rule = error.rule or rule
            raise

    def get(self, name: str) -> str | None:
        value = self.element.get(name)
        return None if value is None else self.filled(value).strip()

    def need(self, name: str) -> str:
        if value := self.get(name):
            return value
        raise self.refusal(f'<{self.kind}> needs the attribute "{name}"')

    def written(self, *names: str) -> dict[str, str]:
        return {name: value for name in names if (value := self.get(name))}

    def filled(self, text: str) -> str:
        """The text with each parameter replaced by its value."""
        pieces = re.split(r"\$([\w.-]+)", text) if self.parameters else [text]
        for n in range(1, len(pieces), 2):
            # In `$a-$b`, or at the end of a sentence, the name seems to go on.
            name = pieces[n] if pieces[n] in self.parameters else pieces[n].rstrip(".-")
            pieces[n] = self.parameters.get(name, f"${name}") + pieces[n][len(name) :]
        self.budget.text += sum(map(len, pieces))
        if self.budget.text > MAX_SCHEMATRON_TEXT:
            raise self.refusal(
                f"the schema is past the limit of {MAX_SCHEMATRON_TEXT:,} characters"
            )
        return "".join(pieces)

    def inner(self, element: etree._Element) -> Part:
        self.budget.parts += 1
        if self.budget.parts > MAX_SCHEMATRON_PARTS:
            raise self.refusal(f"the schema is past the limit of {MAX_SCHEMATRON_PARTS:,} parts")
        return Part(element, self.source, self.budget, self.parameters, self.depth)

    def leading_to(self, other: Part) -> Part:
        """Another part, read in the place of this one."""
        if self.depth >= MAX_DEPTH // 4:
            raise self.refusal(f"<{self.kind}> leads back to itself, or is nested too deep")
        return replace(other, parameters=self.parameters, depth=self.depth + 1)

    def parts(self) -> Iterator[Part]:
        """Its children. One that could change a verdict and is not supported is refused."""
        for element in self.element.iterchildren("*"):
            yield from self.inner(element)._within(self.kind or "")

    def _within(self, parent: str) -> Iterator[Part]:
        if self.kind == "include" or (self.kind == "extends" and self.get("href")):
            target = self._linked()
            if target.kind == parent:
                yield from target.parts()
            elif target.kind is None or self.kind == "extends":
                found = local_name(target.element)
                raise self.refusal(f"<{found}> of {target.source.name} cannot stand here")
            else:
                yield from target._within(parent)
        elif self.check(parent):
            yield self

    def check(self, parent: str) -> bool:
        """Raises RuleSetError unless it may stand in `parent`. False for a foreign element."""
        kind, allowed = self.kind, CONTENT[parent]
        if kind is None:
            self._check_foreign()
            self._refuse_hidden_checks()
            return False
        if kind.startswith("xsl:") and kind not in allowed:
            name = self.element.get("name")
            raise self.refusal(f"{kind}{f' {name}' if name else ''} is not supported")
        if kind not in allowed:
            advice = did_you_mean(kind, allowed)
            if kind.startswith("srml:"):
                advice = "; put srml:rule in a Schematron rule, or give a file of its own beside it"
            raise self.refusal(f"<{kind}> is not supported inside <{parent}>{advice}")
        self.check_attributes()
        if kind not in CONTENT:
            self._refuse_hidden_checks()
        return True

    def check_attributes(self) -> None:
        for name in _UNSUPPORTED.get(self.kind or "", ()):
            if name in self.element.attrib:
                raise self.refusal(f'the attribute "{name}" of <{self.kind}> is not supported')

    def _refuse_hidden_checks(self) -> None:
        """For an element whose content is never read."""
        for hidden in self.element.iterdescendants(*_CHECKS):
            cause = f"<{local_name(hidden)}> is not supported inside <{local_name(self.element)}>"
            raise self.inner(hidden).refusal(cause)

    def _check_foreign(self) -> None:
        name = etree.QName(self.element)
        if name.namespace == _XINCLUDE:
            raise self.refusal("xi:include is not supported; use Schematron's own <include>")
        is_slip = name.namespace in (None, _OLD_SCHEMATRON) or self.element.prefix == "srml"
        if is_slip and name.localname in ("pattern", "rule", "assert", "report", "include"):
            place = f'the namespace "{name.namespace}"' if name.namespace else "no namespace"
            raise self.refusal(f"<{name.localname}> is in {place}, where it would check nothing")

    def _linked(self) -> Part:
        location, _, fragment = self.need("href").partition("#")
        source = self.source
        if location:
            source = self.budget.files.load(location, source, self.element, "include")
        element: etree._Element | None = source.root
        if fragment:
            names = ("id", f"{{{XML_NAMESPACE}}}id")
            element = next(
                (e for e in source.root.iter("*") if fragment in map(e.get, names)), None
            )
        if element is None:
            raise self.refusal(f'{source.name or "the file"} has no element with id "{fragment}"')
        return self.leading_to(Part(element, source, self.budget))
