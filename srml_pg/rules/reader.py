"""A rule file to a Definition."""

from __future__ import annotations

import re
from dataclasses import replace

from lxml import etree

from srml_pg.errors import RuleSetError
from srml_pg.expressions.lexer import unquote
from srml_pg.expressions.targets import QUOTED
from srml_pg.limits import MAX_RULE_TEXT, MAX_RULES
from srml_pg.rules import grammar
from srml_pg.rules.model import Definition, Reference, Rule, TableDeclaration
from srml_pg.rules.rule_elements import located, read_root, read_rule
from srml_pg.rules.rule_ids import with_ids
from srml_pg.xml.elements import SRML, attribute, children, local_name, text_of
from srml_pg.xsd.includes import (
    SCHEMA,
    SCHEMATRON_SCHEMA,
    Files,
    Resolver,
    Source,
    link_schemas,
    within,
)

__all__ = ["Resolver", "read_definition", "rules_in"]


def read_definition(
    source: bytes | str,
    *,
    name: str | None = None,
    resolver: Resolver | None = None,
    check: bool = True,
) -> Definition:
    """Read an XSD with SRML in it, a bare `srml-def` or a Schematron schema. Raises RuleSetError.

    Other files come from `resolver` alone, and their rules follow the main file's. `check=False`
    leaves the XSD uncompiled, and is only for text that has been accepted before.
    """
    loaded = Files(source, name, resolver)
    if loaded.main.root.tag == SCHEMATRON_SCHEMA:
        from srml_pg.rules.schematron_reader import read_schematron  # Tables do not pay for it.

        schematron, inside = read_schematron(loaded)
        return Definition(inside, (), (), None, _names(loaded.all), schematron)
    files = link_schemas(loaded)
    _check_volume(files)
    rules: dict[str, Rule] = {}
    tables: dict[str, TableDeclaration] = {}
    references: dict[Reference, Reference] = {}
    for file in files:
        with within(file.name):
            rules.update((rule.id, rule) for _, rule in rules_in(file, rules))
            for element in file.root.iter(f"{{{SRML}}}table"):
                table = _table(element)
                if tables.setdefault(table.name, table).key != table.key:
                    cause = f'the table "{table.name}" is declared twice, with different keys'
                    raise RuleSetError(cause, line=table.line)
            for reference in map(_reference, file.root.iter(f"{{{SRML}}}reference")):
                references.setdefault(replace(reference, line=None), reference)
    schema = None
    if files[0].root.tag == SCHEMA:
        from srml_pg.xsd.schema import Schema  # A bare srml-def does not pay for it.

        schema = Schema(files)
        if check:
            schema.check()
    return Definition(
        rules=tuple(rules.values()),
        tables=tuple(tables.values()),
        references=tuple(references.values()),
        schema=schema,
        includes=_names(files),
    )


def _names(files: list[Source]) -> tuple[str, ...]:
    return tuple(file.name for file in files[1:] if file.name is not None)


def rules_in(file: Source, earlier: dict[str, Rule]) -> list[tuple[etree._Element, Rule]]:
    """The rules of one file, each with its element and with an id that no earlier rule has.

    The main file's ids thus depend on that file alone, which lets it be edited by itself.
    """
    found: list[tuple[etree._Element, Rule]] = []
    for section in grammar.sections(file.root):
        if local_name(section) == "rules-for":
            root, elements = read_root(section), children(section)
            if len(earlier) + len(found) + len(elements) > MAX_RULES:
                cause = f"the rule set is past the limit of {MAX_RULES:,} rules"
                raise RuleSetError(cause, line=section.sourceline)
            found += [(element, read_rule(element, root, file.name)) for element in elements]
    rules = with_ids([rule for _, rule in found], earlier)
    return [(element, rule) for (element, _), rule in zip(found, rules, strict=True)]


def _check_volume(files: list[Source]) -> None:
    """Rule text costs far more to read than the XML around it, so it has a limit of its own."""
    size = 0
    for file in files:
        for element in file.root.iter(f"{{{SRML}}}*"):
            size += 1 + len(text_of(element).strip()) + sum(map(len, element.values()))
            if size > MAX_RULE_TEXT:
                cause = f"the rules' text is past the limit of {MAX_RULE_TEXT:,} characters"
                raise RuleSetError(cause, line=element.sourceline, source=file.name)


def _table(element: etree._Element) -> TableDeclaration:
    name = attribute(element, "name") or ""
    return TableDeclaration(name, _key(element, "key"), element.sourceline)


def _reference(element: etree._Element) -> Reference:
    root_key, child_key = _key(element, "root_key"), _key(element, "child_key")
    if len(root_key) != len(child_key):
        cause = f"root_key has {len(root_key)} column(s), but child_key has {len(child_key)}"
        raise RuleSetError(cause, line=element.sourceline)
    return Reference(
        root=attribute(element, "root") or "",
        root_key=root_key,
        child=attribute(element, "child") or "",
        child_key=child_key,
        root_as=attribute(element, "root_as"),
        child_as=attribute(element, "child_as"),
        line=element.sourceline,
    )


def _key(element: etree._Element, name: str) -> tuple[str, ...]:
    """Column names between blanks or commas. One that holds either is in double quotes."""
    words = re.findall(rf'{QUOTED}|[^\s,"]+|"', element.get(name, ""))
    columns = tuple(unquote(word) if word.startswith('"') else word for word in words)
    with located(element):
        if "" in columns or (name in element.attrib and not columns):
            raise RuleSetError(f'"{name}" is not a list of column names')
        if len(set(columns)) < len(columns):
            raise RuleSetError(f'"{name}" names a column twice')
    return columns
