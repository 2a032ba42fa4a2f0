"""Chooses among the functions or operators of one name, as PostgreSQL's parser does.

The steps are those of its manual's chapter "Type Conversion". Asking the server instead would take
a temporary view, which a read-only transaction cannot make, or a plan, which runs a user's
IMMUTABLE functions with the rights of whoever is loading. The SQL that is generated then casts
every argument to the chosen type, so that the server cannot choose otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from srml_pg.plan.pg_types import PgType, Types

Given = Sequence[PgType | None]
"""The types of the arguments. None is that of a quoted literal, or of NULL."""


@dataclass(frozen=True)
class Overload:
    found: dict[str, Any]
    """A row of `routines.sql`."""
    declared: tuple[PgType, ...]
    """The parameter that takes each argument."""
    parameters: tuple[PgType, ...]
    """The same, with actual types for the polymorphic ones."""
    result: PgType


def best(
    types: Types, routines: Sequence[dict[str, Any]], given: Given, names: Sequence[str | None]
) -> list[Overload]:
    """The one overload that is meant; none; or several that fit equally well.

    `routines` are in the order of the search path, and `names` those of named arguments.
    """
    fitting: dict[tuple[PgType, ...], Overload] = {}
    for found in routines:
        if overload := _fitted(types, found, given, names):
            other = fitting.setdefault(overload.declared, overload)
            if other.found["variadic"] and other.found["schema"] == found["schema"]:
                fitting[overload.declared] = overload
    left = list(fitting.values())
    known = [type for type in given if type]
    guessed = [type or known[0] for type in given] if len(set(known)) == 1 else None
    exact = guessed if guessed and left and left[0].found["operator"] else given
    left = [o for o in left if list(o.declared) == list(exact)] or left

    def most(counts: Callable[[PgType, PgType], bool]) -> list[Overload]:
        pairs = (zip(given, o.declared, strict=True) for o in left)
        scores = [sum(counts(a, b) for a, b in pair if a) for pair in pairs]
        return [o for o, score in zip(left, scores, strict=True) if score == max(scores)]

    left = most(lambda a, b: a is b)
    left = most(lambda a, b: a is b or (b.preferred and a.category == b.category))
    left = _for_literals(left, [place for place, type in enumerate(given) if not type]) or left
    if len(left) > 1 and guessed:
        left = [o for o in left if _fitted(types, o.found, guessed, names)] or left
    # Literals alone cannot say what a polymorphic type stands for.
    return [] if len(left) == 1 and any(p.sort == "p" for p in left[0].parameters) else left


def _for_literals(overloads: list[Overload], places: list[int]) -> list[Overload]:
    """A literal is text if any overload takes text there, or of the one category that all take."""
    kept = overloads
    for place in places:
        taken = [o.declared[place] for o in overloads]
        categories = {type.category for type in taken}
        if "S" not in categories and len(categories) != 1:
            return overloads
        taken = [type for type in taken if type.category == "S" or len(categories) == 1]
        taken = [type for type in taken if type.preferred] or taken
        kept = [o for o in kept if o.declared[place] in taken]
    return kept


def _fitted(
    types: Types, found: dict[str, Any], given: Given, names: Sequence[str | None]
) -> Overload | None:
    oids = _parameters(found, names)
    if oids is None or not all(oid in types.by_oid for oid in (*oids, found["result"])):
        return None
    declared = tuple(types.by_oid[oid] for oid in oids)
    actual = _instances(types, list(zip(declared, given, strict=True)))
    if actual is None:
        return None
    parameters = []
    for parameter, argument in zip(declared, given, strict=True):
        if parameter.label == '"any"':
            parameter = argument or types.built_in("text")
        elif parameter.label == "record" and argument and argument.sort == "c":
            parameter = argument
        parameter = actual.get(parameter.name, parameter) if parameter.sort == "p" else parameter
        if argument and not types.coerces(argument, parameter):
            return None
        parameters.append(parameter)
    result = types.by_oid[found["result"]]
    result = actual.get(result.name, result) if result.sort == "p" else result
    return Overload(found, declared, tuple(parameters), result)


def _parameters(found: dict[str, Any], names: Sequence[str | None]) -> list[int] | None:
    """The parameter for each argument, if their number and names fit."""
    declared: list[int] = found["parameters"]
    if found["variadic"] and len(names) >= len(declared) and not any(names):
        return [*declared[:-1], *[found["variadic"]] * (len(names) - len(declared) + 1)]
    if not all(name is None or name in found["names"] for name in names):
        return None
    places = [found["names"].index(name) if name else n for n, name in enumerate(names)]
    needed = set(range(len(declared) - found["defaults"]))
    fits = needed <= set(places) <= set(range(len(declared))) and len(set(places)) == len(places)
    return [declared[place] for place in places] if fits else None


def _instances(
    types: Types, pairs: Sequence[tuple[PgType, PgType | None]]
) -> dict[str, PgType] | None:
    """What each polymorphic type stands for; None if the arguments contradict each other."""
    actual: dict[str, PgType] = {}
    for family in ("any", "anycompatible"):
        shapes = [
            (shape, argument)
            for parameter, argument in pairs
            if parameter.sort == "p" and parameter.name != "any"
            for shape in _SHAPES
            if parameter.name == family + shape
        ]
        elements, ranges = [], set()
        for shape, argument in ((s, a) for s, a in shapes if a):
            outer = types.by_oid.get(argument.range) if shape == "multirange" else argument
            if outer is None or not _SHAPES[shape](outer):
                return None
            inner = {"array": outer.element, "range": outer.subtype, "multirange": outer.subtype}
            elements.append(types.by_oid[inner.get(shape, outer.oid)])
            ranges |= {outer} if shape.endswith("range") else set()
        if not shapes or (family == "any" and not elements):
            continue
        element = types.common(elements) if family != "any" else elements[0]
        if element is None or len(ranges) > 1 or (family == "any" and len(set(elements)) > 1):
            return None
        if any(s in ("enum", "nonarray") and not _SHAPES[s](element) for s, _ in shapes):
            return None
        oids = dict.fromkeys(("", "element", "nonarray", "enum"), element.oid)
        oids["array"] = element.array
        for each in ranges:
            oids |= {"range": each.oid, "multirange": each.multirange}
        actual |= {family + s: types.by_oid[oid] for s, oid in oids.items() if oid in types.by_oid}
    return actual


_SHAPES: dict[str, Callable[[PgType], bool]] = {
    "": lambda type: True,
    "element": lambda type: True,
    "nonarray": lambda type: not type.element,
    "enum": lambda type: type.sort == "e",
    "array": lambda type: bool(type.element),
    "range": lambda type: bool(type.subtype),
    "multirange": lambda type: bool(type.subtype),
}
"""The endings of the polymorphic types' names, and what each takes, or its range does."""
