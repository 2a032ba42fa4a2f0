"""The one way in from PL/Python: every function's body calls `call`."""

from __future__ import annotations

import gc
import marshal
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from importlib import import_module
from itertools import chain, islice
from types import GeneratorType
from typing import Any

import plpy

from srml_pg.engine.cancellation import set_poll
from srml_pg.errors import RuleSetError
from srml_pg.server.cancellation import poll
from srml_pg.server.database import BATCH
from srml_pg.server.errors import Failed, fail, pass_on

set_poll(poll)


@cache
def _function(target: str) -> Callable[..., Any]:
    module, _, name = target.rpartition(".")
    collecting = gc.isenabled()
    gc.disable()  # Importing makes many objects and no garbage, and a writer is waiting.
    try:
        function: Callable[..., Any] = getattr(import_module(f"srml_pg.server.{module}"), name)
    finally:
        if collecting:
            gc.enable()
    return function


def call(target: str, args: Sequence[Any]) -> Any:
    """Calls `module.function` of this package."""
    try:
        try:
            result = _function(target)(*args)
            return _spooled(result) if isinstance(result, GeneratorType) else result
        except RuleSetError as error:
            fail("22023", str(error), error.hint)
        except plpy.SPIError as error:
            pass_on(error)
    except Failed as error:
        error.__traceback__ = None
        raise  # A bare one, which does not add this frame.


def _spooled(rows: Iterator[Any]) -> Iterator[Any]:
    """Runs a generator to its end now, keeping its rows in a nameless file once they are many.

    PL/Python rewords an error that is raised between two rows, and loses its SQLSTATE.
    """
    first = list(islice(rows, BATCH))
    if len(first) < BATCH:
        return iter(first)
    import tempfile

    spool = tempfile.TemporaryFile()  # noqa: SIM115  (It closes with the iterator.)
    while batch := list(islice(rows, BATCH)):
        marshal.dump(marshal.dumps(batch), spool)
    marshal.dump(None, spool)
    spool.seek(0)
    return chain(
        first, chain.from_iterable(map(marshal.loads, iter(lambda: marshal.load(spool), None)))
    )
