"""SRML's elements and attributes. `srml.xsd` says the same to editors and other validators."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

from lxml import etree

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.xml.elements import SRML, XSD, children, local_name, text_of
from srml_pg.xml.parser import WHITE_SPACE

EXPRESSIONS = (
    *("data", "instance-value", "value-ref", "count-children"),
    *("if-expr", "binary-op", "unary-op", "reg-eval"),
)
BINARY_OPS = {
    "equal": "eq",
    "not-equal": "ne",
    "less": "lt",
    "less-equal": "le",
    "greater": "gt",
    "greater-equal": "ge",
    **{op: op for op in ("and", "or", "add", "sub", "mul", "div", "mod")},
}
"""The values of `op` that are operators of the tree."""
CALL_OPS = ("concat", "contains", "starts-with", "ends-with", "matches")


class Shape(NamedTuple):
    required: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()
    children: tuple[str, ...] = ()
    arity: int | None = None
    """How many children there must be, where that is fixed."""
    text: bool = False


_ANY_RULE = ("id", "mode", "on", "deferred", "severity")

SHAPES = {
    "srml-def": Shape(children=("database", "rules-for")),
    "database": Shape(children=("tables", "references")),
    "tables": Shape(children=("table",)),
    "table": Shape(("name",), ("key",)),
    "references": Shape(children=("reference",)),
    "reference": Shape(("root", "root_key", "child", "child_key"), ("root_as", "child_as")),
    "rules-for": Shape(("root",), children=("rule-def", "rule")),
    "rule": Shape((), ("target", "value", "assert", "message", *_ANY_RULE)),
    "rule-def": Shape(("name",), ("match", *_ANY_RULE), ("rule-instance",)),
    "rule-instance": Shape(children=("validation-error", "expr")),
    "validation-error": Shape(text=True),
    "expr": Shape(children=EXPRESSIONS, arity=1),
    "data": Shape(text=True),
    "instance-value": Shape(),
    "value-ref": Shape(("path",)),
    "count-children": Shape(("name",)),
    "if-expr": Shape(children=("expr",), arity=3),
    "binary-op": Shape(("op",), children=("expr",), arity=2),
    "unary-op": Shape(("op",), children=("expr",), arity=1),
    "reg-eval": Shape(text=True),
}

CHOICES = {
    ("rule", "mode"): ("validate", "correct"),
    ("rule", "deferred"): ("true", "false", "1", "0"),
    ("rule", "severity"): ("error", "warning"),
    ("rule-def", "severity"): ("error", "warning"),
    ("rule-def", "mode"): ("validate", "correct"),
    ("rule-def", "deferred"): ("true", "false", "1", "0"),
    ("rule-def", "match"): ("all", "any"),
    ("binary-op", "op"): (*BINARY_OPS, "xor", *CALL_OPS),
    ("unary-op", "op"): ("not", "neg"),
}

# No other vocabulary has these names, so in any other namespace they are a slip.
_TELLTALES = ("srml-def", "rules-for", "rule-def", "rule-instance")


def check_choice(what: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise RuleSetError(f'unknown {what} "{value[:100]}"{did_you_mean(value, choices)}')


def sections(root: etree._Element) -> Iterator[etree._Element]:
    """Each `database` and `rules-for` of a file, after a check of all the SRML in it."""
    for element in root.iter(*(f"{{*}}{name}" for name in _TELLTALES)):
        _check_namespace(element)
    for appinfo in root.iter(f"{{{XSD}}}appinfo"):
        for element in children(appinfo):
            namespace = (etree.QName(element).namespace or XSD).lower()
            stray = namespace == XSD.lower() and local_name(element) == "rule"
            if stray or "srmlschema" in namespace or element.prefix == "srml":
                _check_namespace(element)
    for element in root.iter(f"{{{SRML}}}*"):
        parent = element.getparent()
        if parent is not None and etree.QName(parent).namespace == SRML:
            continue
        name = local_name(element)
        if parent is not None and next(element.iterancestors(f"{{{XSD}}}appinfo"), None) is None:
            raise _refusal(element, f"<{name}> must be inside xsd:annotation/xsd:appinfo")
        _check_place(element, "appinfo", ("srml-def", *SHAPES["srml-def"].children))
        check_rule(element)
        yield from children(element) if name == "srml-def" else [element]


def check_rule(element: etree._Element) -> None:
    """Check an SRML element that is known to be in its place, and all that it holds."""
    for inner in element.iter("*"):
        _check_attributes(inner)
        _check_content(inner)


def _refusal(element: etree._Element, cause: str) -> RuleSetError:
    return RuleSetError(cause, line=element.sourceline)


def _check_namespace(element: etree._Element) -> None:
    found = etree.QName(element).namespace
    if found != SRML:
        place = f'the namespace "{found}"' if found else "no namespace"
        raise _refusal(element, f'<{local_name(element)}> is in {place}; SRML\'s is "{SRML}"')


def _check_place(element: etree._Element, parent: str, allowed: tuple[str, ...]) -> None:
    name = local_name(element)
    if name in allowed:
        _check_namespace(element)
    elif name in SHAPES:
        homes = " or ".join(f"<{home}>" for home, shape in SHAPES.items() if name in shape.children)
        advice = f"; it belongs in {homes}" if homes else ""
        raise _refusal(element, f"<{name}> cannot be inside <{parent}>{advice}")
    else:
        advice = did_you_mean(name, allowed) or ", which holds no elements"
        raise _refusal(element, f"unknown element <{name}> in <{parent}>{advice}")


def _check_content(element: etree._Element) -> None:
    name = local_name(element)
    shape, found = SHAPES[name], children(element)
    for child in found:
        _check_place(child, name, shape.children)
    if not shape.text and (text := text_of(element).strip()):
        raise _refusal(element, f'<{name}> cannot hold text, but has "{text[:40]}"')
    if shape.arity not in (None, len(found)):
        wanted = "one element" if name == "expr" else f"{shape.arity} <expr>"
        raise _refusal(element, f"<{name}> needs exactly {wanted}, but has {len(found)}")


def _check_attributes(element: etree._Element) -> None:
    name = local_name(element)
    shape = SHAPES[name]
    known = shape.required + shape.optional
    for key, value in element.items():
        local = key.rpartition("}")[2]
        if local != key and local in known:
            raise _refusal(element, f'write the attribute "{local}" without a prefix')
        foreign = local != key and not key.startswith(f"{{{SRML}}}")
        if key not in known and not foreign and key != f"{{{SRML}}}schemaLocation":
            advice = did_you_mean(local, known) or ", which takes none"
            raise _refusal(element, f'unknown attribute "{local}" on <{name}>{advice}')
        if key in known and key != "message" and not value.strip():
            raise _refusal(element, f'the attribute "{key}" of <{name}> is empty')
        if choices := CHOICES.get((name, key)):
            try:
                check_choice(key, value.strip(WHITE_SPACE), choices)
            except RuleSetError as error:
                raise _refusal(element, error.cause) from None
    for key in shape.required:
        if key not in element.attrib:
            raise _refusal(element, f'<{name}> needs the attribute "{key}"')
