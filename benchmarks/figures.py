"""A part's figures as a Markdown table, and its place in docs/performance.md."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

Rows = Iterator[list[str]]
"""What a part yields: the heading, then each row as soon as it is measured."""

DOCS = Path(__file__).parent.parent / "docs"


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.2f} s"
    return f"{seconds * 1e3:.3g} ms" if seconds >= 0.001 else f"{seconds * 1e6:.0f} µs"


def relative(name: str, seconds: dict[str, float], columns: Iterable[str]) -> list[str]:
    """The time of the first of `columns`, then the others' as multiples of it."""
    peer, *others = columns
    ratios = (f"{seconds[side] / seconds[peer]:.2f}" if side in seconds else "" for side in others)
    return [name, duration(seconds[peer]), *ratios]


def markdown(rows: Rows) -> Iterator[str]:
    for number, row in enumerate(rows):
        yield f"| {' | '.join(row)} |"
        if number == 0:
            yield "|---" * len(row) + "|"


def with_table(page: str, part: str, lines: list[str]) -> str:
    """`page` with `lines` in place of the table under the comment that names `part`."""
    mark = f"<!-- python -m benchmarks --only {part} --write -->\n"
    if mark not in page:
        raise LookupError(f"the page has no line {mark}")
    table = "".join(f"{line}\n" for line in lines)
    return re.sub(rf"{re.escape(mark)}(\n?(\|.*\n)+)?", lambda _: f"{mark}\n{table}", page)
