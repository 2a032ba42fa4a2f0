"""Patterns such as `\\d{3}-\\d{4}` without a regular expression, which costs twice as much."""

from __future__ import annotations

from collections import Counter

from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.logic import all_of, infix
from srml_pg.xsd.charsets import CharSet
from srml_pg.xsd.patterns import Anchor, Choice, Concat, Pattern, Repeat

_MOST_MASKS = 8
_LONGEST = 64
_LARGEST_CLASS = 16
_MOST_SEPARATORS = 2

Mask = tuple[str, ...]
"""For each place in a text, the ASCII characters that may stand there."""


class _NoMask(Exception):
    pass


def fits_mask(text: str, pattern: Pattern) -> str | None:
    """A condition that implies a match, for a pattern of one small class and some separators.

    The separators are in their places, there are no more of them, and all else is of the class.
    """
    if not (isinstance(pattern, Concat) and pattern.items[1:]):
        return None
    first, *body, last = pattern.items
    if (first, last) != (Anchor(end=False), Anchor(end=True)):
        return None
    try:
        masks = _masks(Concat(tuple(body)))
    except _NoMask:
        return None
    classes = {place for mask in masks for place in mask if len(place) > 1}
    if len(classes) != 1:
        return None
    (members,) = classes
    counts, *others = (Counter(place for place in mask if place not in members) for mask in masks)
    if len(counts) > _MOST_SEPARATORS or any(other != counts for other in others):
        return None
    shapes = ("".join("_" if place == members else _escaped(place) for place in m) for m in masks)
    too_many = (literal("%" + f"{_escaped(char)}%" * (n + 1)) for char, n in counts.items())
    return all_of(
        infix(text, "~~", f"ANY (ARRAY[{', '.join(map(literal, shapes))}])"),
        *(infix(text, "!~~", more) for more in too_many),
        infix(f"ltrim({text}, {literal(''.join(counts) + members)})", "=", "''"),
    )


def _escaped(char: str) -> str:
    return "\\" + char if char in "\\%_" else char


def _masks(pattern: Pattern) -> list[Mask]:
    match pattern:
        case Choice(options):
            return _few([mask for option in options for mask in _masks(option)])
        case Concat(items):
            masks: list[Mask] = [()]
            for item in items:
                masks = _followed(masks, _masks(item))
            return masks
        case Repeat(item, least, most) if most is not None and most <= _LONGEST:
            each, runs = _masks(item), [_masks(Concat(()))]
            for _ in range(most):
                runs.append(_followed(runs[-1], each))
            return _few([mask for run in runs[least:] for mask in run])
        case CharSet():
            members = "".join(filter(pattern.contains, map(chr, range(1, 128))))
            if 0 < len(members) <= _LARGEST_CLASS:
                return [(members,)]
    raise _NoMask


def _followed(starts: list[Mask], ends: list[Mask]) -> list[Mask]:
    return _few([start + end for start in starts for end in ends])


def _few(masks: list[Mask]) -> list[Mask]:
    if len(masks) > _MOST_MASKS or any(len(mask) > _LONGEST for mask in masks):
        raise _NoMask
    return masks
