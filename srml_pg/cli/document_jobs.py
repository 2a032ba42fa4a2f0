"""Validates or corrects each of many documents, here or in several processes."""

from __future__ import annotations

import io
import os
import signal
import sys
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import BinaryIO, cast

from srml_pg.cli.output import printable, progress
from srml_pg.documents import files
from srml_pg.documents.diff import unified_diff
from srml_pg.documents.ruleset import Corrected, Result, RuleSet, RuleSetWarning, XmlError
from srml_pg.errors import RuleSetError

STDIN = "-"
FAILURES = (OSError, XmlError, RuleSetError)
"""What can go wrong with one document, and leaves the others to be checked."""


def name_of(path: str) -> str:
    return "<stdin>" if path == STDIN else path


@dataclass
class Job:
    """What to do with each document."""

    action: str
    """`validate`, `stream`, `print`, `diff` or `replace`."""
    rules: RuleSet | None
    """None for the XSD that the document names."""
    svrl: bool
    has_bar: bool
    """Whether a stream may show its own progress."""
    known: dict[str, RuleSet] = field(default_factory=dict)

    def results(self, path: str) -> Iterator[Result]:
        """The `document` of one that is Corrected is what to print. Raises one of FAILURES."""
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore", category=RuleSetWarning))
            file = sys.stdin.buffer if path == STDIN else stack.enter_context(open(path, "rb"))
            rules, file = (self.rules, file) if self.rules else _own_rules(path, file, self.known)
            if self.action == "validate":
                yield rules.validate(file.read(), svrl=self.svrl)
            elif self.action == "stream":
                size = os.path.getsize(path) if os.path.isfile(path) else None
                bar = stack.enter_context(progress(name_of(path), size)) if self.has_bar else None
                yield from rules.stream(file, bar)
            else:
                yield self._corrected(path, rules, file.read())

    def _corrected(self, path: str, rules: RuleSet, given: bytes) -> Corrected[bytes]:
        result = rules.correct(given, svrl=self.svrl)
        if self.action == "diff":
            lines = unified_diff(printable(name_of(path)), given, result.document)
            return replace(result, document=b"".join(lines))
        if self.action == "replace" and result.document != given:
            files.replace_file(path, result.document)
        return replace(result, document=b"") if self.action == "replace" else result


def each_document(
    job: Job, paths: Sequence[str], processes: int
) -> Generator[Iterator[Result], None, None]:
    """The results of each document, in the order given."""
    processes = min(processes, len(paths))
    if processes == 1 or STDIN in paths:
        yield from map(job.results, paths)
        return
    from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

    pool = ProcessPoolExecutor(processes, initializer=_start_worker, initargs=(job,))
    try:
        # A few at a time, since handing over a small document costs about as much as checking it.
        batch = min(len(paths) // (processes * 8), 16) or 1
        yield from (_replayed(*done) for done in pool.map(_work, paths, chunksize=batch))
    except BrokenExecutor:
        raise ValueError("a worker was killed, perhaps for lack of memory; lower --jobs") from None
    finally:
        pool.shutdown(cancel_futures=True)


_job: Job


def _start_worker(job: Job) -> None:
    global _job
    _job = job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The main process alone answers Ctrl-C.
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _work(path: str) -> tuple[list[Result], Exception | None]:
    results: list[Result] = []
    try:
        results += _job.results(path)
    except FAILURES as error:
        return results, error
    return results, None


def _replayed(results: list[Result], error: Exception | None) -> Iterator[Result]:
    yield from results
    if error:
        raise error


def _own_rules(path: str, file: BinaryIO, known: dict[str, RuleSet]) -> tuple[RuleSet, BinaryIO]:
    """The rule set that a document names, and the document from its start again."""
    again = _Rewindable(file)
    location = files.schema_location(files.chunks_of(cast(BinaryIO, again)))
    if location is None:
        raise XmlError("it has no xsi:noNamespaceSchemaLocation or xsi:schemaLocation; use --rules")
    try:
        found, content = files.file_resolver(location, path)
    except LookupError as error:
        raise XmlError(f'cannot use its schema "{location}": {error}; or use --rules') from None
    if found not in known:
        known[found] = RuleSet.from_string(content, base=found)
    again.rewind()
    return known[found], cast(BinaryIO, again)


class _Rewindable:
    """Lets the start of a file be read twice, even from a pipe."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._start = io.BytesIO()
        self._rewound = False

    def rewind(self) -> None:
        self._start.seek(0)
        self._rewound = True

    def read(self, size: int = -1) -> bytes:
        if not self._rewound:
            data = self._file.read(size)
            self._start.write(data)
            return data
        data = self._start.read(size)
        return data + self._file.read() if size < 0 else data or self._file.read(size)
