"""Pieces of XPath 2.0 text, each with the kind of value that SRML would give it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from srml_pg.client.conversion.outcome import NotCarried
from srml_pg.documents.element_types import Shape
from srml_pg.engine.kinds import Kind

LOOSE, OR, AND, COMPARISON, SUM, PRODUCT, SIGN, UNION, PATH, STEP = range(10)
"""How tightly a text holds together."""

_READERS = {
    Kind.NUMBER: "xs:decimal({})",
    Kind.BOOLEAN: "xs:boolean({})",
    Kind.DATE: "xs:date(substring(normalize-space({}), 1, 10))",  # SRML's dates have no zone.
    Kind.TIMESTAMP: "xs:dateTime({})",
    Kind.TIME: "xs:time({})",
    Kind.TEXT: "string({})",
    Kind.UNTYPED: r"replace({}, '^\s+|\s+$', '')",
}
_SPACING = {"collapse": "normalize-space({})", "replace": r"replace({}, '\s', ' ')"}


@dataclass(frozen=True)
class Term:
    text: str
    level: int
    kind: Kind | None
    """None for nodes. Untyped values are strings."""
    shapes: frozenset[Shape] = frozenset()
    """For nodes, how the XSD may declare them."""
    literal: str | None = None
    """The spelling of a literal."""
    may_be_text: bool = False
    """For nodes, whether some may be texts, which keep their padding and are always true."""

    def at(self, level: int) -> str:
        return self.text if self.level >= level else f"({self.text})"


def call(name: str, kind: Kind | None, *args: Term | str) -> Term:
    listed = ", ".join(arg if isinstance(arg, str) else arg.text for arg in args)
    return Term(f"{name}({listed})", STEP, kind)


def quoted(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def declared(nodes: Term) -> Shape | None:
    """A declaration that stands for all that the nodes may have; None without an XSD."""
    types = {(s.value_type.kind, s.value_type.white_space): s for s in nodes.shapes}
    if len(types) > 1:
        raise NotCarried(f"the XSD gives {nodes.text} more than one type")
    return next(iter(types.values()), None)


def node_kind(nodes: Term) -> Kind:
    shape = declared(nodes)
    return shape.value_type.kind if shape else Kind.UNTYPED


def kind_of(term: Term) -> Kind:
    return term.kind or node_kind(term)


def values(term: Term, wanted: Kind | None = None) -> Term:
    """The term as atomic values: of its own kind, or read as the wanted one."""
    own = kind_of(term)
    kind = wanted or own
    if term.kind is kind or (term.kind is Kind.UNTYPED and kind is Kind.TEXT):
        return replace(term, kind=kind)
    if own not in (kind, Kind.UNTYPED, Kind.TEXT) and kind is not Kind.TEXT:
        raise NotCarried(f"it reads a {own} as a {kind}")
    if term.kind is not None:
        if term.literal is not None:
            return Term(_READERS[kind].format(term.text), STEP, kind)
        return Term(f"for $v in {term.text} return {_READERS[kind].format('$v')}", LOOSE, kind)
    if kind is Kind.TEXT and own is not kind:
        return values(values(term), kind)
    reader, shape, nodes = _READERS[kind], declared(term), term.at(PATH)
    if shape and kind is Kind.TEXT:
        reader = _SPACING.get(shape.value_type.white_space, reader)
    elif shape and shape.value_type.float_bits:
        raise NotCarried(f"{term.text} is a binary float, which SRML reads as a short decimal")
    elif term.may_be_text and kind is Kind.UNTYPED:
        reader = f"(if (name()) then {reader} else string())"
    if any(s.declaration and s.declaration.nillable for s in term.shapes):
        nodes += "[not(@*[local-name() = 'nil'] = ('true', '1'))]"
    if nodes == ".":
        return Term(reader.format("."), STEP, kind)
    return Term(f"{nodes}/{reader.format('.')}", PATH, kind)


def truth(term: Term) -> Term:
    """As a condition. To SRML, one element or attribute that holds `false` is false."""
    if term.kind is not None:
        return term if term.kind is Kind.BOOLEAN else call("boolean", Kind.BOOLEAN, term)
    kind = node_kind(term)
    if kind not in (Kind.BOOLEAN, Kind.UNTYPED):
        return call("exists", Kind.BOOLEAN, term)
    false = "('false', '0')" if kind is Kind.BOOLEAN else "'false'"
    named = "name() and " * term.may_be_text
    test = f"last() > 1 or * or not({named}normalize-space() = {false})"
    return call("exists", Kind.BOOLEAN, f"({term.text})[{test}]")


def rounded(number: Term, places: int) -> Term:
    """Half away from zero, where XPath's own `round` goes up."""
    size = "round(abs($n))"
    if places:
        up, down = ("*", "div") if places > 0 else ("div", "*")
        size = f"round(abs($n) {up} {10 ** abs(places)}) {down} {10 ** abs(places)}"
    text = f"for $n in {number.text} return {size} * (if ($n lt 0) then -1 else 1)"
    return Term(text, LOOSE, Kind.NUMBER)
