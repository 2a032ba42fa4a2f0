"""Whole rules and XSD types in SQL: their verdicts, corrections and reports."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from srml_pg.engine.facets import constraints
from srml_pg.expressions.tree import Message
from srml_pg.plan.checks import BoundField, BoundRule, Check
from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.aggregates import listed
from srml_pg.sqlgen.columns import read, spelled, text_of
from srml_pg.sqlgen.error_guards import REQUIRED, cause_of
from srml_pg.sqlgen.expressions import Translator
from srml_pg.sqlgen.facets import keeps, keeps_all
from srml_pg.sqlgen.instances import Verdict, context_of, verdict
from srml_pg.sqlgen.logic import (
    FALSE,
    NULL,
    Unsupported,
    all_of,
    any_of,
    case,
    either,
    infix,
    pick,
    untrue,
)
from srml_pg.sqlgen.query import Query
from srml_pg.sqlgen.terms import MAX_LENGTH, Term


@dataclass(frozen=True)
class Correction:
    needed: str
    """True exactly when the evaluator would correct, unless `unsure`. Never NULL."""
    value: str
    """What to write then, in the column's base type."""
    unsure: str | None
    """True where only the evaluator can tell. Never NULL."""


@dataclass(frozen=True)
class FailureSql:
    """`engine.nodes.Failure` in SQL. The texts mean something only where `when` is true."""

    when: str
    instance: int
    found: str
    expected: str
    message: tuple[str, ...]
    cause: str
    absent: str
    """For a failed assertion, the columns that it read as NULL, with commas between."""


Verdicts = Callable[[BoundRule, Query], list[Verdict]]
"""Gives the verdict of each instance of a rule."""


def translated(rule: BoundRule, query: Query) -> list[Verdict]:
    return [verdict(rule, instance, context_of(rule, query)) for instance in rule.rule.instances]


def holds(check: Check, query: Query, verdicts_of: Verdicts = translated) -> str:
    """True if the row surely keeps `check`, else false. Raises Unsupported."""
    with query.attempt():
        if isinstance(check, BoundField):
            return _limited(_field_holds(check, _field_value(check, query)))
        return _limited(_rule_holds(check, verdicts_of(check, query)))


def correction(rule: BoundRule, query: Query, verdicts_of: Verdicts = translated) -> Correction:
    """When the rule's target must be written, and with what. Raises Unsupported."""
    if rule.target is None or rule.rule.asserts:
        raise Unsupported("it has no value to write")
    with query.attempt():
        verdicts = verdicts_of(rule, query)
        nothing = f"NULL::{rule.target.base}"
        values = [each.value() if each.value else nothing for each in verdicts]
        if rule.rule.match_any:
            failing = (untrue(any_of(each.holds, each.doubted)) for each in verdicts[1:])
            needed, value = all_of(verdicts[0].differs, *failing), values[0]
            unsure = any_of(verdicts[0].unsure, *(each.doubted for each in verdicts[1:]))
        else:
            needed, value, unsure = verdicts[-1].differs, values[-1], verdicts[-1].unsure
            for each, written in zip(verdicts[-2::-1], values[-2::-1], strict=True):
                needed = either(each.holds, needed, each.differs)
                unsure = either(each.holds, unsure, each.unsure)
                value = pick(each.holds, value, written)
        return Correction(
            _limited(needed),
            _limited(nothing if value == NULL else value),
            None if unsure == FALSE else _limited(unsure),
        )


def failures(check: Check, query: Query, verdicts_of: Verdicts = translated) -> list[FailureSql]:
    """Every way in which `check` can fail, in the evaluator's order. Raises Unsupported."""
    with query.attempt():
        if isinstance(check, BoundField):
            found = [_field_failure(check, query)]
        else:
            verdicts = verdicts_of(check, query)
            if check.rule.match_any:
                first, *rest = verdicts
                cause = case([(each.doubted, each.cause) for each in rest], first.cause)
                verdicts = [replace(first, holds=_rule_holds(check, verdicts), cause=cause)]
            found = [_failure(check, n, judged, query) for n, judged in enumerate(verdicts)]
        for each in found:
            _limited(each.when + each.expected + each.cause + each.absent + "".join(each.message))
        return found


def _limited(sql: str) -> str:
    if len(sql) > 4 * MAX_LENGTH:
        raise Unsupported(f"its SQL would be longer than {4 * MAX_LENGTH:,} characters")
    return sql


def _rule_holds(rule: BoundRule, verdicts: list[Verdict]) -> str:
    return (any_of if rule.rule.match_any else all_of)(*(each.holds for each in verdicts))


def _failure(rule: BoundRule, index: int, judged: Verdict, query: Query) -> FailureSql:
    found = NULL
    if rule.target:
        found = spelled(rule.target, f"{query.row}.{rule.target.sql}", query.text_function)
    computed = "true" if judged.cause == NULL else infix(judged.cause, "IS", NULL)
    return FailureSql(
        untrue(judged.holds),
        index,
        _text(found),
        _text(judged.expected),
        _message(rule.rule.instances[index].message, context_of(rule, query)),
        _text(judged.cause),
        _text(pick(computed, judged.absent)),
    )


def _text(sql: str) -> str:
    """Typed, even where it is a bare constant."""
    return f"{sql}::text" if sql == NULL or sql.endswith("'") else sql


def _message(message: Message, at: Translator) -> tuple[str, ...]:
    parts = []
    for part in message:
        if isinstance(part, str):
            parts.append(_text(literal(part)))
        else:
            text = listed(at.query, at.items(part))
            parts.append(_text(case([(found.when, "'?'") for found in text.faults], text.sql)))
    return tuple(parts)


def _field_value(field: BoundField, query: Query) -> Term:
    return read(field.target, f"{query.row}.{field.target.sql}", query.text_function)


def _field_holds(field: BoundField, term: Term) -> str:
    kept = keeps_all(constraints(field.type, term.kind), term)
    return all_of(term.present, kept) if field.required else any_of(term.absent, kept)


def _field_failure(field: BoundField, query: Query) -> FailureSql:
    term = _field_value(field, query)
    each = [(c.message, keeps(c, term)) for c in constraints(field.type, term.kind)]
    messages = [(untrue(kept.sql), literal(message)) for message, kept in each]
    causes = [(untrue(kept.sql), cause_of(kept.faults)) for _, kept in each]
    return FailureSql(
        untrue(_field_holds(field, term)),
        0,
        text_of(term),
        _text(NULL),
        (_text(case([(term.absent, literal(REQUIRED)), *messages])),),
        _text(case(causes)),
        _text(NULL),
    )
