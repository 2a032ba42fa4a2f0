"""A unified diff of a document and its correction, in time linear in their length."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import NamedTuple

from srml_pg.xml.parser import decode, detect_encoding

_CONTEXT = 3
_SEARCH = 40


class _Change(NamedTuple):
    old: range
    new: range


def unified_diff(name: str, before: bytes, after: bytes) -> Iterator[bytes]:
    """Lines that `patch` can apply; for UTF-16 and UTF-32, which it cannot, they are in UTF-8."""
    if detect_encoding(before)[0].startswith(("utf-16", "utf-32")):
        before, after = decode(before).encode(), decode(after).encode()
    old, new = io.BytesIO(before).readlines(), io.BytesIO(after).readlines()
    hunks: list[list[_Change]] = []
    for change in _changes(old, new):
        if not hunks or change.old.start - hunks[-1][-1].old.stop > 2 * _CONTEXT:
            hunks.append([])
        hunks[-1].append(change)
    if hunks:
        yield from (f"{mark} {name}\t\n".encode(errors="replace") for mark in ("---", "+++"))
    for hunk in hunks:
        lead = min(_CONTEXT, hunk[0].old.start)
        start, stop = hunk[0].old.start - lead, min(hunk[-1].old.stop + _CONTEXT, len(old))
        size = stop - start + sum(len(change.new) - len(change.old) for change in hunk)
        yield f"@@ -{start + 1},{stop - start} +{hunk[0].new.start - lead + 1},{size} @@\n".encode()
        for change in hunk:
            yield from _marked(b" ", old[start : change.old.start])
            yield from _marked(b"-", old[change.old.start : change.old.stop])
            yield from _marked(b"+", new[change.new.start : change.new.stop])
            start = change.old.stop
        yield from _marked(b" ", old[start:stop])


def _changes(old: list[bytes], new: list[bytes]) -> Iterator[_Change]:
    """Corrections are local, so the nearest equal lines after a difference are the right ones."""
    x = y = 0
    while x < len(old) or y < len(new):
        if old[x : x + 1] == new[y : y + 1]:
            x, y = x + 1, y + 1
            continue
        near = (
            (x + n, y + distance - n) for distance in range(_SEARCH) for n in range(distance + 1)
        )
        equal = ((a, b) for a, b in near if old[a : a + 1] == new[b : b + 1])
        a, b = next(equal, (x + _SEARCH, y + _SEARCH))
        a, b = min(a, len(old)), min(b, len(new))
        yield _Change(range(x, a), range(y, b))
        x, y = a, b


def _marked(mark: bytes, lines: list[bytes]) -> Iterator[bytes]:
    for line in lines:
        yield mark + line + (b"" if line.endswith(b"\n") else b"\n\\ No newline at end of file\n")
