"""Validating and correcting XML documents, with no database."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import lru_cache
from itertools import starmap
from typing import Any, BinaryIO, TypeVar, overload

from lxml import etree

from srml_pg.documents.checker import check
from srml_pg.documents.files import RuleText, chunks_of, read_local
from srml_pg.documents.prepared_rules import Plan
from srml_pg.documents.results import Corrected, Finding, Result
from srml_pg.documents.stream import check_stream
from srml_pg.documents.text_edits import edited_bytes, edited_text
from srml_pg.documents.tree import Element, Tree, parse
from srml_pg.errors import RuleSetError
from srml_pg.limits import MAX_BYTES
from srml_pg.rules.model import Definition
from srml_pg.xml.parser import XmlError, decode

__all__ = [
    "Corrected",
    "Finding",
    "Result",
    "RuleSet",
    "RuleSetError",
    "RuleSetWarning",
    "XmlError",
]

Document = os.PathLike[str] | bytes | str | etree._Element | etree._ElementTree
"""A `str` is always the XML itself, so that text from outside can never name a file."""

D = TypeVar("D", bytes, str, etree._Element, etree._ElementTree)


class RuleSetWarning(UserWarning):
    """The rules are probably not looking where they were meant to. Also in `Result.warnings`."""


class RuleSet:
    """One or more rule files, which all apply: XSDs, `srml-def` files and Schematron schemas.

    Its methods raise XmlError for a document that cannot be read, and RuleSetError for corrections
    that never settle. Both are ValueErrors. It can be pickled, and then needs no file.
    """

    def __init__(self, *definitions: Definition, phase: str | None = None) -> None:
        self._plan = Plan(*definitions, phase=phase)
        self._texts: tuple[tuple[RuleText, ...], str | None] | None = None

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], *more: str | os.PathLike[str], phase: str | None = None
    ) -> RuleSet:
        """Read rule files, and the local files that they include. Raises RuleSetError."""
        given = []
        for each in (path, *more):
            with open(each, "rb") as file:
                # The reader refuses the excess.
                given.append((file.read(MAX_BYTES + 1), os.path.normpath(each)))
        return cls._read(given, phase)

    @classmethod
    def from_string(
        cls,
        text: str | bytes,
        *more: str | bytes,
        base: str | os.PathLike[str] | None = None,
        phase: str | None = None,
    ) -> RuleSet:
        """Read rules from text. It can include files only if `base` is the path it stands for."""
        name = None if base is None else os.path.normpath(base)
        return cls._read([(each, name) for each in (text, *more)], phase)

    @classmethod
    def _read(cls, given: Sequence[tuple[str | bytes, str | None]], phase: str | None) -> RuleSet:
        definitions, texts = zip(*starmap(read_local, given), strict=True)
        rules = cls(*definitions, phase=phase)
        rules._texts = texts, phase
        return rules

    def __reduce__(self) -> tuple[Any, ...]:
        """What is compiled cannot be pickled, so the texts go, and are read again."""
        if self._texts is None:
            raise TypeError("only a RuleSet from from_file or from_string can be pickled")
        return _unpickled, (type(self), *self._texts)

    def validate(self, document: Document, *, svrl: bool = False) -> Result:
        """What the rules would correct, and what would be wrong after that."""
        return _warned(self._check(_content(document), svrl)[1])

    @overload
    def correct(self, document: os.PathLike[str], *, svrl: bool = False) -> Corrected[bytes]: ...
    @overload
    def correct(self, document: D, *, svrl: bool = False) -> Corrected[D]: ...
    def correct(self, document: Document, *, svrl: bool = False) -> Corrected[Any]:
        """As `validate`, with a corrected copy in which nothing else has changed."""
        content = _content(document)
        tree, result = self._check(content, svrl)
        copy: Any = edited_bytes(tree, content) if isinstance(content, bytes) else edited_text(tree)
        if isinstance(content, etree._Element):
            copy = parse(copy)
        elif isinstance(content, etree._ElementTree):
            copy = parse(copy).getroottree()
        return Corrected(**vars(_warned(result)), document=copy)

    def stream(
        self,
        source: str | os.PathLike[str] | BinaryIO,
        progress: Callable[[int], object] | None = None,
    ) -> Iterator[Result]:
        """Validate a file of any size, and yield a result for each piece of it.

        `progress` gets the number of bytes of each read. Raises RuleSetError, naming the rule, as
        soon as one does not stay within a repeating element.
        """
        with ExitStack() as stack:
            if isinstance(source, str | os.PathLike):
                source = stack.enter_context(open(source, "rb"))
            for result in check_stream(self._plan, chunks_of(source, progress)):
                yield _warned(result)

    def _check(
        self, content: bytes | str | Element | etree._ElementTree, svrl: bool
    ) -> tuple[Tree, Result]:
        plan = self._plan
        if isinstance(content, bytes | str):
            tree = plan.parse(decode(content) if isinstance(content, bytes) else content)
            return tree, check(plan, tree, svrl=svrl)
        tree = plan.parse(etree.tostring(content, encoding="unicode", with_tail=False))
        pairs = zip(tree.root.iter("*"), content.iter("*"), strict=True)
        lines = {copy: original.sourceline for copy, original in pairs}
        return tree, check(plan, tree, lambda _, elements: map(lines.get, elements), svrl=svrl)


@lru_cache(8)  # Spark and Dask unpickle their arguments anew for each task.
def _unpickled(kind: type[RuleSet], texts: tuple[RuleText, ...], phase: str | None) -> RuleSet:
    rules = kind(*(text.read() for text in texts), phase=phase)
    rules._texts = texts, phase
    return rules


def _content(document: Document) -> bytes | str | Element | etree._ElementTree:
    if isinstance(document, os.PathLike):
        with open(document, "rb") as file:
            return file.read()
    if isinstance(document, bytearray | memoryview):
        return bytes(document)
    if isinstance(document, str) and document.strip() and "<" not in document:
        raise XmlError("the text is not XML; to name a file, pass a pathlib.Path")
    if isinstance(document, bytes | str | etree._Element | etree._ElementTree):
        return document
    raise TypeError(
        f"a document is a path, bytes, text or lxml tree, not {type(document).__name__}"
    )


def _warned(result: Result) -> Result:
    for warning in result.warnings:
        warnings.warn(warning, RuleSetWarning, stacklevel=3)
    return result
