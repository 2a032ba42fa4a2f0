"""Sets aside the rules that need a database, which a document does not have."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from srml_pg.errors import RuleSetError
from srml_pg.expressions.portable import needs_database, without_database
from srml_pg.expressions.printer import show
from srml_pg.expressions.signatures import SIGNATURES
from srml_pg.expressions.tree import Sql
from srml_pg.rules.model import Instance, Rule

NOT_CHECKED = "The rule was not checked"


def divided(rules: Iterable[Rule]) -> tuple[list[Rule], list[tuple[Rule, str]]]:
    """The rules that can be checked, and the others, each with the message that says so."""
    checked, unchecked = [], []
    for rule in rules:
        instances = tuple(map(_portable, rule.instances))
        part = next(filter(None, (needs_database(each.expr) for each in instances)), None)
        if part is None:
            checked.append(replace(rule, instances=instances))
        else:
            _refuse_slip(rule, part)
            what = f"{part.name}()" if part.form == "call" else show(part)[:60]
            unchecked.append((rule, f"{NOT_CHECKED}: {what} needs a database"))
    return checked, unchecked


def _portable(instance: Instance) -> Instance:
    message = tuple(p if isinstance(p, str) else without_database(p) for p in instance.message)
    return Instance(without_database(instance.expr), message)


def _refuse_slip(rule: Rule, part: Sql) -> None:
    """Letters that are swapped or doubled in one of our own names must not switch a rule off."""
    for name in SIGNATURES if part.form == "call" else ():
        if set(name) == set(part.name.lower()) and len(part.name) - len(name) in (0, 1):
            raise RuleSetError(
                f'unknown function "{part.name}"; did you mean "{name}"?',
                line=rule.line,
                source=rule.source,
                rule=rule.id,
                hint="If it is a function of the database, write its schema before it.",
            )
