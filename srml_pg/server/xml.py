"""The SQL functions on XML documents."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import plpy

from srml_pg.documents.checking import check
from srml_pg.documents.plan import Plan
from srml_pg.documents.results import Result
from srml_pg.documents.tree import Tree, ticked
from srml_pg.language.errors import XmlError
from srml_pg.language.model import Definition
from srml_pg.server import stored
from srml_pg.server.errors import fail

# Past these, a single call into libxml2 could outlast statement_timeout by more than a second.
MAX_CHARACTERS = 16_000_000
MAX_ATTRIBUTES = 2_000

_MAX_CACHED = 50
_plans: dict[str, tuple[Definition, Plan]] = {}


def validate(ruleset: str, document: str, strict: bool = False) -> list[dict[str, Any]]:
    with _as_sql_errors():
        _, result = _checked(ruleset, document)
    return [vars(each) for each in result.violations + (result.corrections if strict else ())]


def is_valid(ruleset: str, document: str) -> bool:
    return not validate(ruleset, document, strict=True)


def correct(ruleset: str, document: str) -> str:
    from srml_pg.documents.editing import edited_text

    with _as_sql_errors():
        return edited_text(_checked(ruleset, document)[0])


def _checked(ruleset: str, document: str) -> tuple[Tree, Result]:
    plan = _plan(ruleset)
    _refuse_oversized(document)
    tree = plan.parse(document)
    result = check(plan, tree)
    for warning in result.warnings:
        plpy.warning(f"srml: {warning}")
    return tree, result


def _plan(ruleset: str) -> Plan:
    definition = stored.definition(ruleset)
    if ruleset not in _plans or _plans[ruleset][0] is not definition:
        if len(_plans) >= _MAX_CACHED:
            _plans.clear()
        _plans[ruleset] = definition, Plan(definition)
    return _plans[ruleset][1]


def _refuse_oversized(document: str) -> None:
    hint = "Use srml-pg validate, which has no such limit."
    if len(document) > MAX_CHARACTERS:
        fail("54000", f"the document has more than {MAX_CHARACTERS:,} characters", hint)
    # libxml2 takes quadratic time over the attributes of one element.
    for long in ticked(re.finditer(f"<[^<]{{{5 * MAX_ATTRIBUTES},}}+", document)):
        tag = re.match(r"""<[^!?](?:[^>"']++|"[^"]*+"|'[^']*+')*+""", long[0])
        if tag and len(re.findall(r""""[^"]*+"|'[^']*+'""", tag[0])) > MAX_ATTRIBUTES:
            fail("54000", f"an element has more than {MAX_ATTRIBUTES:,} attributes", hint)


@contextmanager
def _as_sql_errors() -> Iterator[None]:
    try:
        yield
    except XmlError as error:
        fail("2200M", str(error))  # invalid_xml_document
