"""The sets of characters that patterns name.

Testing one character needs no table. Listing a set's ranges may scan all of Unicode, once.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from itertools import groupby

LAST = 0x10FFFF

Spans = tuple[tuple[int, int], ...]
"""Code point ranges with both ends included: ascending, and never touching."""


class CharSet:
    def contains(self, char: str) -> bool:
        raise NotImplementedError

    def ranges(self) -> Spans:
        """Every member. A complement includes NUL and the surrogates."""
        raise NotImplementedError


@dataclass(frozen=True)
class Listed(CharSet):
    spans: Spans

    def contains(self, char: str) -> bool:
        after = bisect_right(self.spans, (ord(char), LAST))
        return after > 0 and ord(char) <= self.spans[after - 1][1]

    def ranges(self) -> Spans:
        return self.spans


@dataclass(frozen=True)
class Category(CharSet):
    """A Unicode general category such as `Lu`, or a group of them such as `L`."""

    name: str

    def contains(self, char: str) -> bool:
        from unicodedata import category

        return category(char).startswith(self.name)

    def ranges(self) -> Spans:
        return merged(span for name, span in _category_runs() if name.startswith(self.name))


@dataclass(frozen=True)
class AnyCase(CharSet):
    """The characters that are listed in some case."""

    listed: Listed

    def contains(self, char: str) -> bool:
        return any(map(self.listed.contains, case_variants(char)))

    def ranges(self) -> Spans:
        others = ((ord(char), ord(char)) for char in _cased() if self.contains(char))
        return merged((*self.listed.spans, *others))


@dataclass(frozen=True)
class Either(CharSet):
    members: tuple[CharSet, ...]

    def contains(self, char: str) -> bool:
        return any(member.contains(char) for member in self.members)

    def ranges(self) -> Spans:
        return merged(span for member in self.members for span in member.ranges())


@dataclass(frozen=True)
class Not(CharSet):
    excluded: CharSet

    def contains(self, char: str) -> bool:
        return not self.excluded.contains(char)

    def ranges(self) -> Spans:
        edges = [-1, *(edge for span in self.excluded.ranges() for edge in span), LAST + 1]
        gaps = zip(edges[::2], edges[1::2], strict=True)
        return tuple((low + 1, high - 1) for low, high in gaps if high - low > 1)


def merged(spans: Iterable[tuple[int, int]]) -> Spans:
    result: list[tuple[int, int]] = []
    for low, high in sorted(spans):
        if result and low <= result[-1][1] + 1:
            result[-1] = (result[-1][0], max(high, result[-1][1]))
        else:
            result.append((low, high))
    return tuple(result)


def case_variants(char: str) -> set[str]:
    """The character, and the single characters that its other cases are."""
    lower, upper = char.lower(), char.upper()
    return {c for c in (char, lower, upper, lower.upper(), upper.lower()) if len(c) == 1}


@cache
def _category_runs() -> list[tuple[str, tuple[int, int]]]:
    from unicodedata import category

    runs, start = [], 0
    for name, run in groupby(map(category, map(chr, range(LAST + 1)))):
        end = start + len(list(run))
        runs.append((name, (start, end - 1)))
        start = end
    return runs


@cache
def _cased() -> list[str]:
    # Only the first two planes have cases.
    return [c for c in map(chr, range(0x20000)) if c.lower() != c or c.upper() != c]


def _listed(text: str) -> Listed:
    spans = (part.split("-") for part in text.split())
    return Listed(merged((int(span[0], 16), int(span[-1], 16)) for span in spans))


@cache
def escape_set(letter: str) -> CharSet | None:
    r"""The set for `\s`, `\i`, `\c`, `\d` or `\w`. Names are those of XML 1.0, fifth edition."""
    if letter == "d":
        return Category("Nd")
    if letter == "w":
        return Not(Either((Category("P"), Category("Z"), Category("C"))))
    spans = {"s": "9 A D 20", "i": _NAME_START, "c": f"{_NAME_START} {_NAME_REST}"}.get(letter)
    return _listed(spans) if spans else None


def property_set(name: str) -> CharSet | None:
    r"""The set for `\p{name}`: a category, or `Is` and a block."""
    if name in _CATEGORIES.split():
        return Category(name)
    spans = _blocks().get(name[2:]) if name.startswith("Is") else None
    return _listed(spans) if spans else None


@cache
def _blocks() -> dict[str, str]:
    entries = (entry.partition("=") for entry in _BLOCKS.split())
    return {name: spans.replace(",", " ") for name, _, spans in entries}


_NAME_START = """3A 41-5A 5F 61-7A C0-D6 D8-F6 F8-2FF 370-37D 37F-1FFF 200C-200D 2070-218F
2C00-2FEF 3001-D7FF F900-FDCF FDF0-FFFD 10000-EFFFF"""
_NAME_REST = "2D-2E 30-39 B7 300-36F 203F-2040"

_CATEGORIES = """L Lu Ll Lt Lm Lo M Mn Mc Me N Nd Nl No P Pc Pd Ps Pe Pi Pf Po Z Zs Zl Zp
S Sm Sc Sk So C Cc Cf Co Cn"""

# The blocks that XSD 1.0 names, and the later names of the three that Unicode renamed.
_BLOCKS = """
BasicLatin=0-7F Latin-1Supplement=80-FF LatinExtended-A=100-17F LatinExtended-B=180-24F
IPAExtensions=250-2AF SpacingModifierLetters=2B0-2FF CombiningDiacriticalMarks=300-36F
Greek=370-3FF GreekandCoptic=370-3FF Cyrillic=400-4FF Armenian=530-58F Hebrew=590-5FF
Arabic=600-6FF Syriac=700-74F Thaana=780-7BF Devanagari=900-97F Bengali=980-9FF Gurmukhi=A00-A7F
Gujarati=A80-AFF Oriya=B00-B7F Tamil=B80-BFF Telugu=C00-C7F Kannada=C80-CFF Malayalam=D00-D7F
Sinhala=D80-DFF Thai=E00-E7F Lao=E80-EFF Tibetan=F00-FFF Myanmar=1000-109F Georgian=10A0-10FF
HangulJamo=1100-11FF Ethiopic=1200-137F Cherokee=13A0-13FF
UnifiedCanadianAboriginalSyllabics=1400-167F Ogham=1680-169F Runic=16A0-16FF Khmer=1780-17FF
Mongolian=1800-18AF LatinExtendedAdditional=1E00-1EFF GreekExtended=1F00-1FFF
GeneralPunctuation=2000-206F SuperscriptsandSubscripts=2070-209F CurrencySymbols=20A0-20CF
CombiningMarksforSymbols=20D0-20FF CombiningDiacriticalMarksforSymbols=20D0-20FF
LetterlikeSymbols=2100-214F NumberForms=2150-218F Arrows=2190-21FF MathematicalOperators=2200-22FF
MiscellaneousTechnical=2300-23FF ControlPictures=2400-243F OpticalCharacterRecognition=2440-245F
EnclosedAlphanumerics=2460-24FF BoxDrawing=2500-257F BlockElements=2580-259F
GeometricShapes=25A0-25FF MiscellaneousSymbols=2600-26FF Dingbats=2700-27BF
BraillePatterns=2800-28FF CJKRadicalsSupplement=2E80-2EFF KangxiRadicals=2F00-2FDF
IdeographicDescriptionCharacters=2FF0-2FFF CJKSymbolsandPunctuation=3000-303F Hiragana=3040-309F
Katakana=30A0-30FF Bopomofo=3100-312F HangulCompatibilityJamo=3130-318F Kanbun=3190-319F
BopomofoExtended=31A0-31BF EnclosedCJKLettersandMonths=3200-32FF CJKCompatibility=3300-33FF
CJKUnifiedIdeographsExtensionA=3400-4DBF CJKUnifiedIdeographs=4E00-9FFF YiSyllables=A000-A48F
YiRadicals=A490-A4CF HangulSyllables=AC00-D7AF HighSurrogates=D800-DB7F
HighPrivateUseSurrogates=DB80-DBFF LowSurrogates=DC00-DFFF PrivateUse=E000-F8FF,F0000-10FFFF
PrivateUseArea=E000-F8FF CJKCompatibilityIdeographs=F900-FAFF AlphabeticPresentationForms=FB00-FB4F
ArabicPresentationForms-A=FB50-FDFF CombiningHalfMarks=FE20-FE2F CJKCompatibilityForms=FE30-FE4F
SmallFormVariants=FE50-FE6F ArabicPresentationForms-B=FE70-FEFF
HalfwidthandFullwidthForms=FF00-FFEF Specials=FFF0-FFFF OldItalic=10300-1032F Gothic=10330-1034F
Deseret=10400-1044F ByzantineMusicalSymbols=1D000-1D0FF MusicalSymbols=1D100-1D1FF
MathematicalAlphanumericSymbols=1D400-1D7FF CJKUnifiedIdeographsExtensionB=20000-2A6DF
CJKCompatibilityIdeographsSupplement=2F800-2FA1F Tags=E0000-E007F
"""
