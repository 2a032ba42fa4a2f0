"""The parts of an XSD, found by name across its files."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from lxml import etree

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.xml.elements import XML_NAMESPACE, XSD, attribute, local_name
from srml_pg.xsd.includes import Source

BUILT_IN = f"{{{XSD}}}"
"""What the name of a built-in type starts with."""


def tag_of(namespace: str | None, local: str) -> str:
    """A name as lxml writes it."""
    return f"{{{namespace}}}{local}" if namespace else local


def expand(name: str, scope: etree._Element) -> tuple[str | None, str] | None:
    """The namespace and local part of a QName in an attribute; None for an unknown prefix."""
    prefix, _, local = name.strip().rpartition(":")
    namespace = XML_NAMESPACE if prefix == "xml" else scope.nsmap.get(prefix or None)
    return None if prefix and not namespace else (namespace or None, local)


class Component(NamedTuple):
    """An element of an XSD file, with the namespace that the file has where it is included."""

    node: etree._Element
    source: Source
    namespace: str | None

    @property
    def kind(self) -> str:
        return local_name(self.node)

    def get(self, name: str) -> str | None:
        return attribute(self.node, name)

    def parts(self, *kinds: str) -> list[Component]:
        """The children of these kinds; without any, all but annotations."""
        nodes = self.node.iterchildren(*(BUILT_IN + kind for kind in kinds or "*"))
        return [self._replace(node=n) for n in nodes if n.tag != BUILT_IN + "annotation"]

    def part(self, *kinds: str) -> Component | None:
        return next(iter(self.parts(*kinds)), None)

    def reference(self, name: str) -> str:
        """The tag that a QName written on this component stands for."""
        expanded = expand(name, self.node)
        if expanded is None:
            raise self.refusal(f'the namespace prefix of "{name}" is not declared')
        # A file without a target namespace takes on that of the file that includes it.
        adopted = None if self.source.root.get("targetNamespace") else self.namespace
        return tag_of(expanded[0] or adopted, expanded[1])

    def refusal(self, cause: str) -> RuleSetError:
        return RuleSetError(cause, line=self.node.sourceline, source=self.source.name)


def _kind(part: Component) -> str:
    return "type" if part.kind.endswith("Type") else part.kind


class Components:
    """The top-level components of a schema. Simple and complex types are both of kind `type`."""

    def __init__(self, main: Source) -> None:
        self.files = [Component(main.root, main, attribute(main.root, "targetNamespace"))]
        self._named: dict[str, dict[str, Component]] = {}
        self._redefined: dict[etree._Element, Component] = {}
        """For each component of an `xsd:redefine`, the one whose place it takes."""
        seen = set(self.files)
        for file in self.files:
            for link, source in file.source.links:
                inherited = None if local_name(link) == "import" else file.namespace
                namespace = attribute(source.root, "targetNamespace") or inherited
                if (reached := Component(source.root, source, namespace)) not in seen:
                    seen.add(reached)
                    self.files.append(reached)
            for part in file.parts():
                if name := part.get("name"):
                    self.named(_kind(part)).setdefault(tag_of(file.namespace, name), part)
        # The files that are further from the main one have redefined first.
        for file in reversed(self.files):
            for part in (part for holder in file.parts("redefine") for part in holder.parts()):
                named, tag = self.named(_kind(part)), tag_of(file.namespace, part.get("name") or "")
                if tag not in named:
                    raise part.refusal(
                        f'there is no {_kind(part)} "{part.get("name")}" to redefine'
                    )
                self._redefined[part.node] = named[tag]
                named[tag] = part

    def named(self, kind: str) -> dict[str, Component]:
        """The top-level components of one kind, by tag."""
        return self._named.setdefault(kind, {})

    def is_empty(self) -> bool:
        return not any(self._named.values())

    def find(self, kind: str, name: str, origin: Component) -> Component:
        """What `name`, written on `origin`, refers to. Built-in types are not components."""
        tag = origin.reference(name)
        if found := self.named(kind).get(tag):
            return self._as_meant(found, origin) if self._redefined else found
        local = tag.rpartition("}")[2]
        homes = {
            known.rpartition("}")[2]: part.namespace for known, part in self.named(kind).items()
        }
        advice = did_you_mean(local, homes)
        if local in homes:
            home = f'the namespace "{homes[local]}"' if homes[local] else "no namespace"
            advice = f"; the one of that name is in {home}"
        raise origin.refusal(f'the XSD has no {kind} "{name}"{advice}')

    def _as_meant(self, found: Component, origin: Component) -> Component:
        """Where a redefinition builds on its own name, it means the definition that it replaces."""
        around = [origin.node, *origin.node.iterancestors()]
        if any(local_name(node) in ("element", "attribute") for node in around):
            return found
        version = found
        while earlier := self._redefined.get(version.node):
            if version.node in around:
                return earlier
            version = earlier
        return found

    def everywhere(self, *kinds: str) -> Iterator[Component]:
        """The components of these kinds, at any depth of any file, outside annotations."""
        for file in self.files:
            for node in file.node.iter(*(BUILT_IN + kind for kind in kinds)):
                if next(node.iterancestors(BUILT_IN + "annotation"), None) is None:
                    yield file._replace(node=node)
