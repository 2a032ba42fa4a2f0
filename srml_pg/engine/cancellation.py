"""Lets the host cancel a long evaluation: PostgreSQL cannot interrupt Python by itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from time import monotonic
from typing import Literal, TypeVar

T = TypeVar("T")

INTERVAL = 0.05
"""Seconds between two calls of the callback."""

_callback: Callable[[], object] | None = None
_due = 0.0


def set_poll(callback: Callable[[], object] | None) -> None:
    """Have `tick` call `callback`, which raises to cancel. None turns polling off."""
    global _callback, _due
    _callback = callback
    _due = monotonic() + INTERVAL


def tick() -> Literal[False]:
    """Call from every loop whose length the data decides. In an expression: `tick() or work`."""
    global _due
    if _callback is not None and monotonic() >= _due:
        _due = monotonic() + INTERVAL
        _callback()
    return False


def ticked(items: Iterable[T]) -> Iterator[T]:
    """The items, polling for cancellation between batches rather than for each."""
    rest = iter(items)
    if _callback is None:
        return rest

    def batch() -> list[T]:
        tick()
        return list(islice(rest, 256))

    return chain.from_iterable(iter(batch, []))
