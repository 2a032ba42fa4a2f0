"""Matches patterns in time linear in the text: `re` backtracks, and cannot be cancelled.

A pattern becomes a nondeterministic automaton. The sets of its states that texts reach are cached
as the states of a deterministic one, so a character usually costs one dictionary look-up.
"""

from __future__ import annotations

from itertools import compress

from srml_pg.engine.cancellation import tick
from srml_pg.xsd.charsets import CharSet
from srml_pg.xsd.patterns import Anchor, Choice, Concat, Pattern, Repeat, parse_pattern

CACHE_BUDGET = 400_000
"""The states and transitions that all patterns together keep. Past it, all are dropped."""

_CHUNK = 1 << 16
_FOUND = 0

_matchers: dict[tuple[str, bool, str], Matcher] = {}
_spent = 0


def matches(text: str, pattern: str, *, xsd: bool, flags: str = "") -> bool:
    """Whether `text` matches. Raises RuleSetError for a pattern that is not valid."""
    return _matcher(pattern, xsd, flags).search(text)


def mismatches(texts: list[str], pattern: str) -> set[str]:
    """Those of many XML texts that do not match an XSD pattern.

    Characters that the pattern cannot tell apart are first made one. A million ISBNs then come to
    a few texts.
    """
    matcher = _matcher(pattern, True, "")
    sets = list({id(t): t for t, _ in matcher.program if isinstance(t, CharSet)}.values())
    joined = "\0".join(texts)  # No XML text holds that.
    if len(texts) < 50 or len(sets) > 50 or not joined.isascii():
        return {text for text in texts if not matcher.search(text)}
    firsts: dict[tuple[bool, ...], int] = {}
    table = [firsts.setdefault(tuple(s.contains(chr(c)) for s in sets), c) for c in range(1, 128)]
    alike = joined.encode().translate(bytes((0, *table)).ljust(256)).split(b"\0")
    failing = {shape for shape in set(alike) if not matcher.search(shape.decode())}
    return set(compress(texts, map(failing.__contains__, alike))) if failing else set()


def _matcher(pattern: str, xsd: bool, flags: str) -> Matcher:
    matcher = _matchers.get((pattern, xsd, flags))
    if matcher is None:
        matcher = Matcher(parse_pattern(pattern, xsd=xsd, flags=flags))
        _spend(len(matcher.program) + len(pattern) + len(flags) + 20, matcher)
        _matchers[pattern, xsd, flags] = matcher
    return matcher


def _spend(amount: int, running: Matcher) -> None:
    global _spent
    _spent += amount
    if _spent > CACHE_BUDGET:
        for matcher in (running, *_matchers.values()):
            matcher.forget()
        _matchers.clear()
        _spent = amount


class _State(dict[str, "_State"]):
    """The places in the program that the text so far leads to, and where each character goes."""

    __slots__ = ("accepts", "before", "matcher", "places")

    def __init__(self, matcher: Matcher, places: frozenset[int], before: str) -> None:
        self.matcher = matcher
        self.places = places
        self.before = before
        """As much of the last character as anchors need: none, a line feed, or any other."""
        self.accepts: bool | None = None

    def __missing__(self, char: str) -> _State:
        following = self[char] = self.matcher.advance(self, char)
        return following


class Matcher:
    def __init__(self, pattern: Pattern) -> None:
        self.program: list[tuple[CharSet | Anchor | None, tuple[int, ...]]] = [(None, ())]
        """For each place, what must be there (None: nothing), and the places that follow."""
        self.entry = self._emit(pattern, _FOUND)
        self.states: dict[tuple[frozenset[int], str], _State] = {}
        self.start = _State(self, frozenset(), "")

    def forget(self) -> None:
        for state in (self.start, *self.states.values()):
            state.clear()
        self.states.clear()

    def search(self, text: str) -> bool:
        state = self.start
        for start in range(0, len(text), _CHUNK):
            tick()
            for char in text[start : start + _CHUNK]:
                state = state[char]
            if _FOUND in state.places:
                return True
        if state.accepts is None:
            state.accepts = _FOUND in self._reachable(state, "")
        return state.accepts

    def advance(self, state: _State, char: str) -> _State:
        reached = self._reachable(state, char)
        places: set[int] = set()
        if _FOUND in reached:
            places.add(_FOUND)
        else:
            verdicts: dict[int, bool] = {}  # The copies of a counted repeat share their sets.
            for place in reached:
                test, following = self.program[place]
                if isinstance(test, CharSet):
                    if id(test) not in verdicts:
                        verdicts[id(test)] = test.contains(char)
                    if verdicts[id(test)]:
                        places.update(following)
        key = (frozenset(places), "\n" if char == "\n" else " ")
        _spend(1 if key in self.states else len(places) + 8, self)
        if key not in self.states:
            self.states[key] = _State(self, *key)
        return self.states[key]

    def _reachable(self, state: _State, ahead: str) -> set[int]:
        """The places that need no character to reach. A match may also begin here."""
        tick()
        reached = {self.entry, *state.places}
        pending = list(reached)
        while pending:
            test, following = self.program[pending.pop()]
            if isinstance(test, Anchor):
                beside = ahead if test.end else state.before
                if beside and not (test.line and beside == "\n"):
                    continue
            elif test is not None:
                continue
            for place in following:
                if place not in reached:
                    reached.add(place)
                    pending.append(place)
        return reached

    def _emit(self, pattern: Pattern, then: int) -> int:
        """Add the places for `pattern` followed by the place `then`, and return the first."""
        tick()
        match pattern:
            case Concat(items):
                for item in reversed(items):
                    then = self._emit(item, then)
                return then
            case Choice(options):
                return self._add(None, *[self._emit(option, then) for option in options])
            case Repeat(item, least, most):
                first = then
                if most is None:
                    first = self._add(None)
                    self.program[first] = (None, (self._emit(item, first), then))
                else:
                    # Nested as (a(a(a)?)?)?, so that few places are live at once.
                    for _ in range(most - least):
                        first = self._add(None, self._emit(item, first), then)
                for _ in range(least):
                    first = self._emit(item, first)
                return first
        return self._add(pattern, then)

    def _add(self, test: CharSet | Anchor | None, *following: int) -> int:
        self.program.append((test, following))
        return len(self.program) - 1
