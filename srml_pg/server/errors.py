"""Raising SQL errors from Python."""

from __future__ import annotations

from functools import cache
from typing import NoReturn

import plpy


class Failed(Exception):
    """Marks an error that is meant for the user, and so needs no traceback."""


@cache
def _error_class(prefix: str) -> type[Exception]:
    # PL/Python starts a message with the class's name, and with its module unless that is builtins.
    return type(prefix, (plpy.Error, Failed), {"__module__": "builtins"})


def fail(
    sqlstate: str,
    message: str,
    hint: str | None = None,
    *,
    prefix: str = "srml",
    **fields: str | None,
) -> NoReturn:
    """Raises an error. `fields` are those of `plpy.error`: detail, table_name and so on."""
    error = _error_class(prefix)(message)
    for name, value in {"sqlstate": sqlstate, "hint": hint, **fields}.items():
        setattr(error, name, value)
    raise error from None


def pass_on(error: plpy.SPIError) -> NoReturn:
    """Raises a violation from a nested statement as it was, without PL/Python's own prefix."""
    prefix, _, message = str(error).partition(": ")
    if error.sqlstate != "23514" or prefix != "Validation Error":
        raise error
    _, detail, hint, _, _, schema, table, column, _, constraint = error.spidata
    fields = {"schema_name": schema, "table_name": table, "column_name": column}
    fail("23514", message, hint, prefix=prefix, detail=detail, constraint_name=constraint, **fields)
