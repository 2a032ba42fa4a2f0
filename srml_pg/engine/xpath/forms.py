"""Passes the result of compiled XPath from the form that it has to the one that is wanted."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from srml_pg.engine.functions import Form
from srml_pg.engine.kinds import SEVERAL_VALUES, CannotCompute
from srml_pg.engine.scope import Code, Scope
from srml_pg.engine.values import Untyped
from srml_pg.engine.xpath import casts
from srml_pg.engine.xpath.casts import Atom
from srml_pg.engine.xpath.nodes import XNode
from srml_pg.engine.xpath.sequences import atomized, truth_of


def _text(value: Atom | None) -> str:
    if value is None or isinstance(value, str):
        return str(value or "")
    raise casts.wrong_type(value, "text")


def _string_1(value: Atom | None) -> str:
    return "" if value is None else casts.string_1(value)


_FROM_VALUE: dict[Form, Callable[[Atom | None], Any]] = {
    "items": lambda value: () if value is None else (value,),
    "values": lambda value: () if value is None else (value,),
    "value": lambda value: value,
    "truth": lambda value: value is True or (value is not None and truth_of((value,))),
    "text": _text,
    "string": lambda value: "" if value is None else casts.string(value),
    "number": lambda value: None if value is None else casts.numeric(value),
}
_FROM_VALUE_1 = {**_FROM_VALUE, "text": _string_1, "string": _string_1, "number": casts.number_1}


def converted(code: Code[Any], given: Form, wanted: Form, version: int) -> Code[Any]:
    if given == wanted or (given, wanted) in (("values", "items"), ("text", "string")):
        return code
    finish = (_FROM_VALUE_1 if version == 1 else _FROM_VALUE)[wanted]
    if given not in ("items", "values"):
        return code if wanted == "value" else lambda item, scope: finish(code(item, scope))
    if wanted in ("truth", "values"):
        whole = truth_of if wanted == "truth" else atomized
        return lambda item, scope: whole(code(item, scope))
    as_text = wanted in ("text", "string")

    def run(item: Any, scope: Scope) -> Any:
        items = code(item, scope)
        if not items:
            return finish(None)
        if len(items) > 1 and version > 1:
            raise CannotCompute(SEVERAL_VALUES)
        first = items[0]
        if isinstance(first, XNode):
            return first.string() if as_text else finish(Untyped(first.string()))
        return finish(first)

    return run
