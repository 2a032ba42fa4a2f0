"""The SQL functions on XML documents."""

from __future__ import annotations

import operator
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import plpy

from srml_pg.documents.checker import check
from srml_pg.documents.prepared_rules import Plan
from srml_pg.documents.results import Result
from srml_pg.documents.tag_positions import tokens
from srml_pg.documents.tree import Tree
from srml_pg.engine.cancellation import ticked
from srml_pg.errors import XmlError
from srml_pg.rules.model import Definition
from srml_pg.server import stored_rulesets
from srml_pg.server.errors import fail

# Past these, a single call into libxml2 could outlast statement_timeout by more than a second.
MAX_CHARACTERS = 16_000_000
MAX_ELEMENTS = 1_000_000
MAX_KEYED_ELEMENTS = 100_000
"""Under an XSD with `xsd:key` or `xsd:unique`, whose values are all compared at once."""
MAX_ATTRIBUTES = 2_000
MAX_CDATA_SECTIONS = 100

_MAX_CACHED = 50
_plans: dict[object, tuple[list[Definition], Plan]] = {}

Names = str | list[str | None]
"""Those of one rule set, or of several that all apply."""


def validate(
    rulesets: Names, document: str, strict: bool = False, phase: str | None = None
) -> list[dict[str, Any]]:
    with _as_sql_errors():
        _, result = _checked(rulesets, document, phase)
    return [vars(each) for each in result.violations + (result.corrections if strict else ())]


def is_valid(rulesets: Names, document: str, phase: str | None = None) -> bool:
    return all(row["severity"] == "warning" for row in validate(rulesets, document, True, phase))


def correct(rulesets: Names, document: str, phase: str | None = None) -> str:
    from srml_pg.documents.text_edits import edited_text

    with _as_sql_errors():
        tree, result = _checked(rulesets, document, phase)
        for rule in result.unchecked:
            plpy.warning(f'srml: the rule "{rule}" was not applied to the document')
        return edited_text(tree)


def _checked(rulesets: Names, document: str, phase: str | None) -> tuple[Tree, Result]:
    plan = _plan([rulesets] if isinstance(rulesets, str) else rulesets, phase)
    _refuse_oversized(document, plan)
    tree = plan.parse(document)
    result = check(plan, tree)
    for warning in result.warnings:
        plpy.warning(f"srml: {warning}")
    return tree, result


def _plan(rulesets: list[str | None], phase: str | None) -> Plan:
    names = [name for name in rulesets if isinstance(name, str)]
    if not names or names != rulesets:
        fail("22023", "the rule sets must be a list of one or more names, none of them NULL")
    definitions, key = list(map(stored_rulesets.definition, names)), (*names, phase)
    if key not in _plans or any(map(operator.is_not, _plans[key][0], definitions)):
        if len(_plans) >= _MAX_CACHED:
            _plans.clear()
        _plans[key] = definitions, Plan(*definitions, phase=phase, cancellable=True)
    return _plans[key][1]


def _refuse_oversized(document: str, plan: Plan) -> None:
    def refuse(whole: str, limit: int, parts: str) -> NoReturn:
        hint = "srml-pg validate has no such limit."
        fail("54000", f"{whole} has more than {limit:,} {parts}", hint)

    if len(document) > MAX_CHARACTERS:
        refuse("the document", MAX_CHARACTERS, "characters")
    has_keys = any(shapes.has_keys for shapes in plan.schemas)
    most_elements = MAX_KEYED_ELEMENTS if has_keys else MAX_ELEMENTS
    elements = sections = 0
    for token in ticked(tokens(document)):
        sections = sections + 1 if token.lastgroup == "cdata" else 0
        if sections > MAX_CDATA_SECTIONS:
            refuse("one text", MAX_CDATA_SECTIONS, "CDATA sections")
        if token.lastgroup == "start":
            elements += 1
            if elements > most_elements:
                refuse("the document", most_elements, "elements")
            is_long = token.end() - token.start() > MAX_ATTRIBUTES
            if is_long and len(re.findall(r""""[^"]*"|'[^']*'""", token[0])) > MAX_ATTRIBUTES:
                refuse("an element", MAX_ATTRIBUTES, "attributes")


@contextmanager
def _as_sql_errors() -> Iterator[None]:
    try:
        yield
    except XmlError as error:
        fail("2200M", str(error))  # invalid_xml_document
