"""One instance of a rule in SQL, as `engine.judge` judges it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from srml_pg.expressions.tree import OLD
from srml_pg.plan.checks import BoundRule
from srml_pg.plan.quoting import literal
from srml_pg.rules.model import Instance
from srml_pg.sqlgen.coercion import Place
from srml_pg.sqlgen.columns import read, text_of
from srml_pg.sqlgen.error_guards import UNSURE_CAUSES, Faults, beyond, in_order, unless
from srml_pg.sqlgen.expressions import Translator
from srml_pg.sqlgen.logic import (
    FALSE,
    NULL,
    TRUE,
    all_of,
    any_of,
    case,
    either,
    infix,
    is_true,
    one_of,
    pick,
    untrue,
)
from srml_pg.sqlgen.query import Query
from srml_pg.sqlgen.terms import Choice, Row, Single, Term


@dataclass(frozen=True)
class Verdict:
    """Each of these is safe to evaluate on its own, and the conditions are never NULL."""

    holds: str
    differs: str = FALSE
    """There is an expected value, and the target does not hold it."""
    unsure: str = FALSE
    cause: str = NULL
    expected: str = NULL
    """The expected value's spelling."""
    value: Callable[[], str] | None = None
    """Gives the expected value to write. None where it never differs."""
    absent: str = NULL
    """For an assertion, the columns that it read as NULL, with commas between."""

    @property
    def doubted(self) -> str:
        """Exactly where SQL is unsure. `unsure` is cheaper, and takes in some sure faults."""
        return all_of(self.unsure, is_true(one_of(self.cause, list(map(literal, UNSURE_CAUSES)))))


def context_of(rule: BoundRule, query: Query) -> Translator:
    row = Row(rule.table, query.row, stale=rule.rule.on == {"delete"})
    variables = {OLD: Row(rule.table, query.old, query.has_old, stale=True)} if query.old else {}
    return Translator(query, row, row, rule.target, variables)


def verdict(rule: BoundRule, instance: Instance, at: Translator) -> Verdict:
    if rule.rule.asserts or rule.target is None:
        judged = _over(at.decision(instance.expr), lambda test: Verdict(is_true(test.true)))
        names = [pick(any_of(*when), f"{literal(name)}::text") for name, when in at.nulls.items()]
        listed = f"concat_ws(', ', {', '.join(names)})"
        return replace(judged, absent=pick(infix(listed, "<>", "''"), listed) if names else NULL)
    text_function = at.query.text_function
    found = read(rule.target, f"{at.query.row}.{rule.target.sql}", text_function)
    place = Place(rule.target, found, text_function)
    return _over(at.outcome(instance.expr), lambda term: _against(place, term))


def _over(value: Single, leaf: Callable[[Term], Verdict], known: Faults = ()) -> Verdict:
    """Branches are judged apart, because many are a constant or the target itself."""
    faults = beyond(value.faults, known)
    if not isinstance(value, Choice):
        return _unless(faults, leaf(replace(value, faults=())))
    test, known = value.test, in_order(known, faults)
    then, otherwise = _over(value.then, leaf, known), _over(value.otherwise, leaf, known)
    first, second = then.value, otherwise.value
    return _unless(
        faults,
        Verdict(
            either(test, then.holds, otherwise.holds),
            either(test, then.differs, otherwise.differs),
            either(test, then.unsure, otherwise.unsure),
            pick(test, then.cause, otherwise.cause),
            pick(test, then.expected, otherwise.expected),
            (lambda: pick(test, first(), second())) if first and second else first or second,
        ),
    )


def _against(place: Place, term: Term) -> Verdict:
    if term.source == place.found.source:
        return Verdict(TRUE)
    expected, misfit = place.stored(term)
    same = place.holds(expected)
    fitting = Verdict(
        same, untrue(same), expected=text_of(expected), value=lambda: place.written(expected)
    )
    return _unless(expected.faults, replace(_unless(misfit, fitting), holds=same))


def _unless(faults: Faults, rest: Verdict) -> Verdict:
    """`rest`, where none of `faults` comes first."""
    stops = [(found.when, NULL) for found in faults]
    value = rest.value
    doubts = [(found.when, TRUE if found.unsure else FALSE) for found in faults]
    return Verdict(
        unless(faults, rest.holds),
        unless(faults, rest.differs),
        case(doubts, rest.unsure),
        case([(found.when, found.cause) for found in faults], rest.cause),
        case(stops, rest.expected),
        value and (lambda: case(stops, value())),
    )
