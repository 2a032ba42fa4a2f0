"""The SQL functions on XML documents."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import plpy

from srml_pg.documents.checker import check
from srml_pg.documents.prepared_rules import Plan
from srml_pg.documents.results import Result
from srml_pg.documents.tag_positions import tokens
from srml_pg.documents.tree import Tree, ticked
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
_plans: dict[str, tuple[Definition, Plan]] = {}


def validate(ruleset: str, document: str, strict: bool = False) -> list[dict[str, Any]]:
    with _as_sql_errors():
        _, result = _checked(ruleset, document)
    return [vars(each) for each in result.violations + (result.corrections if strict else ())]


def is_valid(ruleset: str, document: str) -> bool:
    return not validate(ruleset, document, strict=True)


def correct(ruleset: str, document: str) -> str:
    from srml_pg.documents.text_edits import edited_text

    with _as_sql_errors():
        return edited_text(_checked(ruleset, document)[0])


def _checked(ruleset: str, document: str) -> tuple[Tree, Result]:
    plan = _plan(ruleset)
    _refuse_oversized(document, plan)
    tree = plan.parse(document)
    result = check(plan, tree)
    for warning in result.warnings:
        plpy.warning(f"srml: {warning}")
    return tree, result


def _plan(ruleset: str) -> Plan:
    definition = stored_rulesets.definition(ruleset)
    if ruleset not in _plans or _plans[ruleset][0] is not definition:
        if len(_plans) >= _MAX_CACHED:
            _plans.clear()
        _plans[ruleset] = definition, Plan(definition, cancellable=True)
    return _plans[ruleset][1]


def _refuse_oversized(document: str, plan: Plan) -> None:
    def refuse(whole: str, limit: int, parts: str) -> NoReturn:
        hint = "srml-pg validate has no such limit."
        fail("54000", f"{whole} has more than {limit:,} {parts}", hint)

    if len(document) > MAX_CHARACTERS:
        refuse("the document", MAX_CHARACTERS, "characters")
    most_elements = MAX_KEYED_ELEMENTS if plan.shapes.has_keys else MAX_ELEMENTS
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
