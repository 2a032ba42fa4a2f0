"""Checks the DTD of a file before libxml2 acts on it.

libxml2 2.9 lets entities multiply without bound inside attributes, so the count is kept here.
"""

from __future__ import annotations

import re
from collections import Counter
from pyexpat import XML_PARAM_ENTITY_PARSING_ALWAYS, ErrorString, ExpatError, ParserCreate
from typing import NoReturn

from srml_pg.errors import XmlError

MAX_EXPANSION = 10_000_000
"""Characters that entities may add to a file, beyond the file's own length."""
MAX_NESTING = 16
TOO_FAR = "entities expand too far, or refer to themselves"

_REFERENCE = r"&([^\s&;#]+);"
_LONGEST_NAME = 50_000  # libxml2's limit.


class _PrologOver(Exception):
    pass


class EntityGuard:
    """Feed it a file's text in order. Raises XmlError for anything external, or too large."""

    def __init__(self, skips_dtd: bool = False) -> None:
        """With `skips_dtd`, a DOCTYPE may name an external DTD, which is not read."""
        self._values: dict[str, str] = {}
        self._sizes: dict[str, int] = {}
        self._allowance = MAX_EXPANSION
        self._unfinished = ""
        self._in_prolog = True
        self._expat = ParserCreate()
        self._expat.SetParamEntityParsing(XML_PARAM_ENTITY_PARSING_ALWAYS)
        if not skips_dtd:
            self._expat.StartDoctypeDeclHandler = lambda _, address, *__: self._local(address)
        self._expat.EntityDeclHandler = self._declare
        self._expat.SkippedEntityHandler = lambda name, _: self._fail(f"%{name}; is not declared")
        self._expat.EndDoctypeDeclHandler = self._expat.StartElementHandler = self._stop

    def feed(self, text: str) -> None:
        if self._in_prolog:
            try:
                self._expat.Parse(text.encode("utf-8", "surrogatepass"))
            except _PrologOver:
                self._in_prolog = False
            except ExpatError as error:
                raise XmlError(f"malformed XML: {ErrorString(error.code)}", error.lineno) from None
        if self._values and not self._in_prolog:
            self._allowance += len(text)
            text = self._unfinished + text
            self._allowance -= self._growth(text, 0)
            _, mark, tail = text.rpartition("&")
            self._unfinished = "" if ";" in tail else mark + tail[:_LONGEST_NAME]
            if self._allowance < 0:
                self._fail(TOO_FAR)

    def _growth(self, text: str, depth: int) -> int:
        """How much the references in `text` add to it."""
        total = 0
        for name, count in Counter(re.findall(_REFERENCE, text)).items():
            if name in self._values and name not in self._sizes:
                if depth >= MAX_NESTING:
                    self._fail(TOO_FAR)
                value = self._values[name]
                self._sizes[name] = len(value) + self._growth(value, depth + 1)
            total += count * self._sizes.get(name, 0)
        return total

    def _declare(
        self, name: str, parameter: bool, value: str | None, _: object, address: str, *__: object
    ) -> None:
        self._local(address)
        if not parameter:
            self._values.setdefault(name, value or "")

    def _local(self, address: str | None) -> None:
        if address is not None:
            self._fail(
                f'the external entity or DTD "{address}" is never read; '
                "remove the reference, or put its content in the file"
            )

    def _stop(self, *_: object) -> NoReturn:
        raise _PrologOver

    def _fail(self, cause: str) -> NoReturn:
        raise XmlError(cause, self._expat.CurrentLineNumber)
