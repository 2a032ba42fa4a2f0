"""The conditions under which an expression has no value.

A list of faults is in the evaluator's order, and is evaluated as one CASE. Each condition is
safe to evaluate once the guards before it are not true, and so is the value after them all.

The planner evaluates constant parts of a CASE early, unless an earlier condition is constantly
true. So a guard reads nothing that the operation it guards does not read, and a value that sits
under some other condition takes its guards in there with it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.logic import FALSE, NULL, TRUE, all_of, case, pick, untrue
from srml_pg.sqlgen.number_ranges import SURE_DIGITS

REQUIRED = "A value is required"
"""The message for a NULL where the XSD has `use="required"`."""

TOO_LONG = f"a number has more than {SURE_DIGITS} digits on one side of its point"
LONG_TEXT = f"a text of more than {SURE_DIGITS} characters is read as a number"
FAR_PLACES = f"a number is rounded more than {SURE_DIGITS} places from its point"
UNUSUAL_MOMENT = "a text spells a date or time in a form that is not read in SQL"
UNUSUAL_CASE = "the case of a very long or unusual text is not changed in SQL"

UNSURE_CAUSES = (TOO_LONG, LONG_TEXT, FAR_PLACES, UNUSUAL_MOMENT, UNUSUAL_CASE)
"""Why SQL can have no value where the evaluator may have one."""


@dataclass(frozen=True)
class Fault:
    when: str
    cause: str
    """SQL for the cause, evaluated only for a report."""
    guards: bool = True
    """What follows might raise if it were evaluated in spite of this fault."""
    unsure: bool = False
    """The evaluator may have a value where SQL has none."""


Faults = tuple[Fault, ...]


def fault(when: str, cause: str, *, guards: bool = True) -> Faults:
    return () if when == FALSE else (Fault(when, literal(cause), guards, cause in UNSURE_CAUSES),)


def in_order(*lists: Iterable[Fault]) -> Faults:
    """The lists one after another, without the faults that can never be the first."""
    kept: dict[str, Fault] = {}
    for faults in lists:
        for found in faults:
            if found.when == FALSE or TRUE in kept:
                continue
            earlier = kept.setdefault(found.when, found)
            if found.guards and not earlier.guards:
                kept[found.when] = replace(earlier, guards=True)
    return tuple(kept.values())


def certain(faults: Faults) -> bool:
    """One of them always fires."""
    return bool(faults) and faults[-1].when == TRUE


def beyond(faults: Faults, known: Faults) -> Faults:
    """Those of `faults` that are still possible once `known` have passed."""
    passed = {found.when: found.guards for found in known}
    return tuple(f for f in faults if f.when not in passed or f.guards > passed[f.when])


def fires(faults: Faults) -> str:
    """True if there is a fault; otherwise false or NULL."""
    if len(faults) == 1:
        return faults[0].when
    return case([(found.when, TRUE) for found in faults], FALSE)


def cause_of(faults: Faults) -> str:
    """The cause of the first fault, or NULL."""
    return case([(found.when, found.cause) for found in faults])


def unless(faults: Faults, verdict: str) -> str:
    """`verdict`, or false if there is a fault."""
    if len(faults) == 1 and verdict == TRUE:
        return untrue(faults[0].when)
    return case([(found.when, FALSE) for found in faults], verdict)


def guarded(faults: Faults, value: str) -> str:
    """`value`, safe to evaluate anywhere. It means nothing if there is a fault."""
    return case([(f.when, NULL) for f in faults if f.guards or f.when == TRUE], value)


def only_if(condition: str, faults: Faults) -> Faults:
    """The faults of something that is evaluated only under `condition`, and guards itself."""
    if condition == TRUE or not faults:
        return faults
    if len(faults) == 1:
        when, cause = all_of(condition, faults[0].when), faults[0].cause
    else:
        when, cause = pick(condition, fires(faults), FALSE), first_cause(faults)
    return in_order([Fault(when, cause, guards=False, unsure=any(f.unsure for f in faults))])


def first_cause(faults: Faults) -> str:
    """The cause of the first fault, given that there is one."""
    return case([(found.when, found.cause) for found in faults[:-1]], faults[-1].cause)
