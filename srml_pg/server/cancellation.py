"""Lets a cancel or a timeout stop Python. PostgreSQL notices one only while it runs a query."""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic
from types import FrameType

import plpy

from srml_pg.engine.cancellation import tick
from srml_pg.server.database import holds

PATIENCE = 1.0
"""Seconds for which a cancel may have to wait."""

_GENERATOR = 0x20  # inspect.CO_GENERATOR


_checkpoints: list[Callable[[], None]] = []


def poll() -> None:
    plpy.execute("SELECT 1")


def checkpoint() -> None:
    """Polls between two pieces of work, so that many short ones do not count as one long one."""
    tick()
    for restart in _checkpoints:
        restart()


@contextmanager
def interruptible() -> Iterator[None]:
    """Polls at every function call inside, for the reader, the binder and the generator.

    That halves their speed. So the evaluator is left outside and polls for itself, and where no
    timeout is set this begins only once the work has proved long, which the collector notices.
    """
    cancels: list[Exception] = []
    outer, begun = sys.gettrace(), monotonic()

    def on_call(frame: FrameType, event: str, argument: object) -> None:
        # A generator may be running only to be discarded, and Python would discard the error too.
        if not frame.f_code.co_flags & _GENERATOR:
            try:
                tick()
            except plpy.SPIError as cancel:
                cancels.append(cancel)
                raise

    def on_collection(phase: str, details: object) -> None:
        if monotonic() > begun + PATIENCE:
            sys.settrace(on_call)

    def restart() -> None:
        nonlocal begun
        begun = monotonic()
        sys.settrace(on_call if timed else outer)

    timed = holds("current_setting('statement_timeout') <> '0'")
    gc.callbacks.append(on_collection)
    _checkpoints.append(restart)
    try:
        restart()
        yield
    finally:
        gc.callbacks.remove(on_collection)
        _checkpoints.remove(restart)
        sys.settrace(outer)
        if cancels:  # A timeout comes only once, so it must win over whatever has caught it.
            raise cancels[0]
