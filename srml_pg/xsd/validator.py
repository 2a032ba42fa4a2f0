"""Checks an XSD, and compiles it with libxml2 from the files that are already in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from lxml import etree

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.limits import MAX_DEPTH, MAX_OPTIONAL, MAX_PARTICLES
from srml_pg.xsd.components import BUILT_IN, Component, Components
from srml_pg.xsd.includes import Source
from srml_pg.xsd.simple_types import BUILT_IN_TYPES

_VOCABULARY = """
    all annotation any anyAttribute appinfo attribute attributeGroup choice complexContent
    complexType documentation element enumeration extension field fractionDigits group import
    include key keyref length list maxExclusive maxInclusive maxLength minExclusive minInclusive
    minLength notation pattern redefine restriction selector sequence simpleContent simpleType
    totalDigits union unique whiteSpace
"""


def check_components(components: Components) -> None:
    """Refuse misspelt names, bad patterns, and types that are circular or too large.

    This comes before libxml2, which names no alternative and cannot be interrupted.
    """
    survey = _Survey(components)
    for file in components.files:
        survey.pending += file.parts()
    while survey.pending:
        survey.measure(survey.pending.pop(), 0)


class _Extent(NamedTuple):
    size: int = 0
    height: int = 0
    optional: int = 0


class _Survey:
    def __init__(self, components: Components) -> None:
        self.components = components
        self.pending: list[Component] = []
        self._vocabulary = frozenset(_VOCABULARY.split())
        self._built_in = frozenset(BUILT_IN_TYPES.split())
        self._measured: dict[Component, _Extent | None] = {}

    def measure(self, part: Component, depth: int) -> _Extent:
        """The extent of a component, with all that it derives from written out."""
        known = self._measured.get(part, _Extent())
        if known is None:
            raise part.refusal(f'"{part.get("name")}" is defined in terms of itself')
        size, height, optional = known
        if not size and depth <= MAX_DEPTH:
            self._measured[part] = None
            self._check(part)
            size, kind = 1, part.kind
            for inner in self._inside(part):
                extent = self.measure(inner, depth + 1)
                size += 0 if inner.kind == "enumeration" else extent.size  # Code lists are long.
                height = max(height, extent.height + 1)
                skippable = kind != "all" and inner.get("minOccurs") == "0"
                optional += max(extent.optional, skippable)
            self._measured[part] = _Extent(size, height, optional)
        if depth + height > MAX_DEPTH:
            raise part.refusal(f"the XSD's types and groups are more than {MAX_DEPTH} levels deep")
        if size > MAX_PARTICLES:
            raise part.refusal(f"an XSD type is past the limit of {MAX_PARTICLES:,} parts")
        if optional > MAX_OPTIONAL:
            raise part.refusal(
                f"an XSD type is past the limit of {MAX_OPTIONAL} optional children in sequence; "
                "use xsd:all, or attributes"
            )
        return _Extent(size, height, optional)

    def _inside(self, part: Component) -> Iterator[Component]:
        """What must be written out with `part`. An element's type need not be, so may recur."""
        kind = part.kind
        names = [part.get(key) or "" for key in ("type", "base", "itemType", "memberTypes")]
        types = [found for name in " ".join(names).split() if (found := self._type(name, part))]
        if kind in ("element", "redefine"):
            self.pending += part.parts()
        else:
            yield from types + part.parts()
        if name := part.get("ref"):
            referred = self.components.find(kind, name, part)
            if kind != "element":
                yield referred
        if head := part.get("substitutionGroup"):
            yield self.components.find("element", head, part)

    def _type(self, name: str, origin: Component) -> Component | None:
        tag = origin.reference(name)
        local = tag.rpartition("}")[2]
        if tag.startswith(BUILT_IN) and local in self._built_in:
            return None
        if tag in self.components.named("type"):
            return self.components.find("type", name, origin)
        if local in self._built_in:
            raise origin.refusal(f'the XSD has no type "{name}"; built-in types need XSD\'s prefix')
        own = any(known.endswith(local) for known in self.components.named("type"))
        if tag.startswith(BUILT_IN) and not own:
            advice = did_you_mean(local, self._built_in)
            raise origin.refusal(f'"{name}" is not a built-in type of XSD 1.0{advice}')
        return self.components.find("type", name, origin)

    def _check(self, part: Component) -> None:
        if part.kind not in self._vocabulary:
            advice = did_you_mean(part.kind, self._vocabulary)
            raise part.refusal(f"<{part.kind}> is not an element of XSD 1.0{advice}")
        if part.kind == "pattern":
            from srml_pg.xsd.patterns import parse_pattern  # Few rule sets need it.

            try:
                parse_pattern(part.node.get("value", ""), xsd=True)
            except RuleSetError as error:
                raise part.refusal(error.cause) from None


def compile_schema(sources: list[Source]) -> etree.XMLSchema:
    """The validator for the first of `sources`. Raises RuleSetError.

    libxml2 gets each file without its DTD, under a made-up address, and with every location
    replaced by such an address. It therefore has nothing to ask for but these copies.
    """
    addresses = {source: f"srml:/{index}" for index, source in enumerate(sources)}
    for source in sources:
        for link, linked in source.links:
            link.set("schemaLocation", addresses[linked])
    copies = {addresses[s]: etree.tostring(s.root, encoding="utf-8") for s in sources}
    parser = etree.XMLParser(no_network=True, resolve_entities=False)
    parser.resolvers.add(_Copies(copies))
    main = addresses[sources[0]]
    try:
        return etree.XMLSchema(etree.fromstring(copies[main], parser, base_url=main))
    except etree.XMLSchemaParseError as error:
        first = next(iter(error.error_log.filter_from_errors()), None)
        message = " ".join((first.message if first else str(error)).split()).rstrip(".")
        source = next((s for s in sources if first and addresses[s] == first.filename), sources[0])
        for other in reversed(sources):
            message = message.replace(addresses[other], other.name or "the main file")
        raise RuleSetError(
            f"the XSD is not valid: {message.replace(BUILT_IN, 'xsd:')}",
            line=first and _original_line(source, copies[addresses[source]], first.line),
            source=source.name,
        ) from None


class _Copies(etree.Resolver):
    def __init__(self, copies: dict[str, bytes]) -> None:
        super().__init__()
        self._copies = copies

    def resolve(self, url: str | None, public_id: str | None, context: Any, /) -> Any:
        return self.resolve_string(self._copies[url or ""], context, base_url=url)


def _original_line(source: Source, copy: bytes, line: int) -> int | None:
    """A copy has lost its prolog and the line ends inside its tags."""
    pairs = zip(source.root.iter("*"), etree.fromstring(copy).iter("*"), strict=True)
    return next((original.sourceline for original, twin in pairs if twin.sourceline == line), None)
