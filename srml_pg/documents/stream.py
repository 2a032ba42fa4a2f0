"""Checks a long document piece by piece.

The text is cut between elements, as near to the root as it can be. Each piece is framed with the
tags that are open around it, and so becomes a small document that is checked like any other. The
elements of the frame refuse to show their content, which stops any rule that needs more, unless
`stream_totals` can judge it at the end.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import NamedTuple

from srml_pg.documents.checker import Run, lines_in_text
from srml_pg.documents.prepared_rules import Plan
from srml_pg.documents.results import Result
from srml_pg.documents.stream_totals import StreamTotals
from srml_pg.documents.tag_positions import line_ends, tag_name, tokens
from srml_pg.documents.tree import Element, Tree
from srml_pg.errors import RuleSetError
from srml_pg.xml.parser import XmlError, decoded

USUAL = 5_000, 1_000_000
"""The elements, or else the characters, after which a piece ends at the next repeating element."""
LIMIT = 100_000, 12_000_000
"""Those after which it is cut deeper down. No repeating element may be larger."""
LONGEST = 250_000_000
"""The characters of a piece if its long texts, such as attachments, are counted too."""


class OpenTag(NamedTuple):
    text: str
    line: int


class Piece(NamedTuple):
    body: str
    line: int
    """The line on which the body starts."""
    doctype: str
    before: tuple[OpenTag, ...]
    after: tuple[OpenTag, ...]
    """The tags that are open where the body starts, and where it ends."""

    def framed(self) -> str:
        """As a document. Each tag of `before` gets one line."""
        opening = "".join(re.sub(r"\r\n?|\n", " ", tag.text) + "\n" for tag in self.before)
        closing = "".join(f"\n</{tag_name(tag.text)}>" for tag in reversed(self.after))
        return self.doctype + opening + self.body + closing

    def true_line(self, line: int) -> int:
        """The line of the file for a line of `framed`."""
        line = max(line - line_ends(self.doctype), 1)
        if line <= len(self.before):
            return self.before[line - 1].line
        return self.line + line - len(self.before) - 1


def check_stream(plan: Plan, chunks: Iterable[bytes]) -> Iterator[Result]:
    """The findings of each piece in turn."""
    if plan.programs:
        raise RuleSetError(
            "Schematron reads whole documents, so the document cannot be streamed",
            source=plan.programs[0].schema.source,
            hint="Validate it whole.",
        )
    counts: list[Counter[object]] = []
    totals = StreamTotals(plan, LIMIT[0])
    with closing(Run(plan)) as run:
        for piece in pieces(decoded(chunks)):
            yield _check(plan, run, piece, counts, totals)
    if (last := totals.result()) is not None:
        yield last


def _check(
    plan: Plan, run: Run, piece: Piece, counts: list[Counter[object]], totals: StreamTotals
) -> Result:
    """`counts` carries, for each open element, how many children of each tag it has had."""
    try:
        tree = plan.parse(piece.framed())
    except XmlError as error:
        cause = re.sub(r"(?<= line )\d+", lambda n: str(piece.true_line(int(n[0]))), error.cause)
        raise XmlError(cause, error.line and piece.true_line(error.line)) from None
    before = _spine(tree, len(piece.before), last=False)
    after = _spine(tree, len(piece.after), last=True)
    tree.cut = {tree.root, *before, *after}  # The root never repeats, however short the file is.
    tree.earlier = dict(zip(before, counts, strict=True))

    def lines(tree: Tree, elements: list[Element]) -> Iterator[int]:
        return map(piece.true_line, lines_in_text(tree, elements))

    result = run.check(tree, lines, len(before), len(after), partial(totals.postpone, tree))
    totals.absorb(tree, before, after, lines)
    counts.clear()
    for depth, element in enumerate(after, 1):
        children = Counter[object](child.tag for child in element.iterchildren("*"))
        children.update(tree.earlier.get(element, ()))
        children.subtract(child.tag for child in after[depth : depth + 1])  # It will come again.
        counts.append(children)
    return result


def _spine(tree: Tree, length: int, *, last: bool) -> list[Element]:
    """The root, then its first or last child, and so on."""
    spine = [tree.root][:length]
    while len(spine) < length:
        spine.append(next(spine[-1].iterchildren("*", reversed=last)))
    return spine


def pieces(texts: Iterable[str]) -> Iterator[Piece]:
    """Cut a text that comes in parts. Parsing the pieces shows whether it is well formed."""
    parts = iter(texts)
    buffer, line, doctype = "", 1, ""
    before: tuple[OpenTag, ...] = ()
    while True:
        buffer, cut, still_open = _next_cut(buffer, parts, len(before), line)
        body, buffer = buffer[:cut], buffer[cut:]
        after = tuple(
            before[depth]
            if tag is None
            else OpenTag(tag[0], line + line_ends(body, 0, tag.start()))
            for depth, tag in enumerate(still_open)
        )
        yield Piece(body, line, doctype, before, after)
        if not after:
            return
        if not before:
            prolog = tokens(body, 0, still_open[0].start() if still_open[0] else 0)
            doctype = next((token[0] for token in prolog if token[0].startswith("<!DOC")), "")
        before, line = after, line + line_ends(body)


_Open = list[re.Match[str] | None]
"""The open tags. None stands for one that was open before the buffer."""


def _next_cut(buffer: str, parts: Iterator[str], depth: int, line: int) -> tuple[str, int, _Open]:
    """The buffer as far as it had to be filled, the place to cut it, and what is open there."""
    stack: _Open = [None] * depth
    level, elements, scanned = max(depth, 1), 0, 0
    long_texts = 0
    best: tuple[int, _Open] | None = None
    while True:
        for token in tokens(buffer, scanned):
            kind = token.lastgroup
            if kind == "unfinished":
                break
            if token.end() - scanned > USUAL[1]:
                long_texts += token.end() - scanned
            start, scanned = token.span()
            if kind == "end":
                del stack[-1:]
            elif kind == "start":
                if stack and start and (best is None or len(stack) <= len(best[1])):
                    best = start, stack.copy()
                if (elements >= USUAL[0] or start >= USUAL[1]) and best and len(stack) <= level:
                    return buffer, *best
                elements += 1
                if buffer[scanned - 2] != "/":
                    stack.append(token)
                if elements > LIMIT[0] and best:
                    return buffer, *best
        if scanned - long_texts > LIMIT[1] or len(buffer) > LONGEST or elements > LIMIT[0]:
            if best:
                return buffer, *best
            cause = f"markup is not closed, or one text has more than {LONGEST:,} characters"
            unfinished = max(buffer.find("<", scanned), scanned)
            raise XmlError(cause, line + line_ends(buffer, 0, unfinished))
        # Growing by half keeps the copying, and the scans of one long token, linear.
        more, wanted = [], max(min(len(buffer) // 2, USUAL[1]), (len(buffer) - scanned) // 2) + 1
        while wanted > 0 and (part := next(parts, None)) is not None:
            more.append(part)
            wanted -= len(part)
        if not more:
            return buffer, len(buffer), []
        buffer = "".join((buffer, *more))
