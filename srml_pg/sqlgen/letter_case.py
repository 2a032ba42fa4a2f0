"""Upper and lower case as Python has them. PostgreSQL's own depend on the locale."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache

from srml_pg.plan.quoting import literal
from srml_pg.sqlgen.error_guards import UNUSUAL_CASE, Faults, fault
from srml_pg.sqlgen.logic import all_of, any_of, by_code_point, infix, pick
from srml_pg.sqlgen.regexes import character_class
from srml_pg.xsd.charsets import merged

LONGEST = 10_000
"""Of a text that is not ASCII: `translate` searches its table for each character."""


_LAST_CASED = 0x1FFFF
_USUAL = 0x1E00
"""Past it, the letters that become several are ligatures and letters with rare accents."""
_BESIDE_SIGMA = ((1, 0x52F), (0x2000, 0x20CF))
_SIGMA, _FINAL_SIGMA = "\u03a3", "\u03c2"


def recased(name: str, text: str) -> tuple[str, Faults]:
    """`text` in `upper` or `lower` case, and the fault where SQL is unsure of that."""
    old, new, expansions = _mapping(name)
    wide = text
    unusual = [infix(f"length({text})", ">", str(LONGEST))]
    if name == "lower":
        wide = f"regexp_replace({wide}, {literal(_final_sigma())}, '{_FINAL_SIGMA}', 'g')"
        other = "[^" + character_class(_BESIDE_SIGMA)[1:]
        unusual.append(infix(text, "~", literal(f"{_SIGMA}.*{other}|{other}.*{_SIGMA}")))
    for char, changed in expansions.items():
        if ord(char) < _USUAL:
            wide = f"replace({wide}, {literal(char)}, {literal(changed)})"
    if rare := [char for char in expansions if ord(char) >= _USUAL]:
        unusual.append(infix(text, "~", literal(_class_of(rare))))
    not_ascii = infix(f"octet_length({text})", ">", f"length({text})")
    translated = f"translate({wide}, {literal(old)}, {literal(new)})"
    sql = pick(not_ascii, translated, f"{name}({by_code_point(text)})")
    return sql, fault(all_of(not_ascii, any_of(*unusual)), UNUSUAL_CASE)


@cache
def _mapping(name: str) -> tuple[str, str, dict[str, str]]:
    """The characters that become one other, those others, and the ones that become several."""
    change: Callable[[str], str] = str.upper if name == "upper" else str.lower
    changes = {c: change(c) for c in map(chr, range(1, _LAST_CASED)) if change(c) != c}
    simple = {char: changed for char, changed in changes.items() if len(changed) == 1}
    several = {char: changed for char, changed in changes.items() if char not in simple}
    return "".join(simple), "".join(simple.values()), several


@cache
def _final_sigma() -> str:
    """A sigma that ends a word: a letter comes before it and none after, skipping marks."""
    near = [chr(code) for first, last in _BESIDE_SIGMA for code in range(first, last + 1)]
    letters = {c for c in near if (c + _SIGMA).lower().endswith(_FINAL_SIGMA)}
    marks = {c for c in near if ("a" + c + _SIGMA).lower().endswith(_FINAL_SIGMA)} - letters
    letter, mark = _class_of(letters), _class_of(marks)
    return f"(?<={letter}{mark}*){_SIGMA}(?!{mark}*{letter})"


def _class_of(characters: Iterable[str]) -> str:
    return character_class(merged((ord(char), ord(char)) for char in characters))
