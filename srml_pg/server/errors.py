"""Raising SQL errors from Python."""

from __future__ import annotations

from collections.abc import Iterable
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


def pass_on(error: plpy.SPIError, hint: str | None = None) -> NoReturn:
    """Raises a nested statement's error with its code and fields, and without its class's name."""
    prefix, _, message = str(error).partition(": ")
    if prefix not in ("Validation Error", "srml"):
        prefix, message = "srml", str(error)
    _, detail, own_hint, _, _, *names = error.spidata
    fields = ("schema_name", "table_name", "column_name", "datatype_name", "constraint_name")
    hints = " ".join(filter(None, (own_hint, hint))) or None
    given = dict(zip(fields, names, strict=True))
    fail(error.sqlstate, message, hints, prefix=prefix, detail=detail, **given)


def never_settles(rules: Iterable[str], hint: str | None = None) -> NoReturn:
    message = f"Message=[Corrections never settle: {', '.join(rules)}]"
    fail("23514", message, hint, prefix="Validation Error")
