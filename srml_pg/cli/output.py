"""What the commands show: safe text, tables and progress bars."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TextIO

OK, VIOLATED, FAILED = 0, 1, 2
"""The exit codes."""

# Control characters, line separators, overrides of text direction, and undecodable bytes.
_UNPRINTABLE = re.compile(
    r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]"
)


def printable(text: str) -> str:
    """`text` on one line, with whatever a terminal would act on written as an escape."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def tell(text: str) -> None:
    """One line on standard error, which leaves standard output to the result."""
    print(printable(text), file=sys.stderr)


def print_script(script: str) -> None:
    """SQL for a file or psql: UTF-8 whatever the locale, since an escape would change it."""
    sys.stdout.flush()
    sys.stdout.buffer.write(script.encode())


def print_xml(text: str, file: TextIO | None = None) -> None:
    """Markup that reads the same in any locale, with nothing that a terminal would act on."""
    file = file or sys.stdout
    safe = _UNPRINTABLE.sub(lambda c: c[0] if c[0] in "\t\n" else f"&#{ord(c[0])};", text)
    file.flush()
    file.buffer.write(safe.encode())
    file.buffer.flush()


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print rows in columns: wrapped to fit a terminal, and one line each anywhere else."""
    cells = [["" if value is None else printable(str(value)) for value in row] for row in rows]
    if sys.stdout.isatty() and len(cells) <= 1000:  # Past that, laying out takes seconds.
        _print_wrapped(headings, cells)
        return
    # One long value must not pad every other line to its length.
    widths = [min(max(map(len, column)), 80) for column in zip(headings, *cells, strict=True)]
    for row in (headings, ["-" * width for width in widths], *cells):
        print("  ".join(map(str.ljust, row, widths)).rstrip())


def _print_wrapped(headings: Sequence[str], cells: list[list[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        table.add_column(Text(heading), overflow="fold")
    for row in cells:
        table.add_row(*map(Text, row))
    Console().print(table)


@contextmanager
def progress(description: str, total: float | None) -> Iterator[Callable[..., None]]:
    """Yield `advance(n)`, which moves a bar if standard error is a terminal.

    Where the total is learnt on the way, start with None and call `advance(n, total)`.
    """
    if not sys.stderr.isatty():
        yield lambda amount, total=None: None
        return

    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(escape(printable(description)), total=total)
        yield lambda amount, total=None: bar.update(task, advance=amount, total=total)
