"""Builds the text of a PL/pgSQL function."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field


@dataclass
class _Scan:
    """One query that computes several aggregates over the same rows."""

    source: str
    variables: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        aggregates = ",\n       ".join(self.variables)
        return (
            f"SELECT {aggregates}\nINTO {', '.join(self.variables.values())}\nFROM {self.source};"
        )


class Body:
    def __init__(self) -> None:
        self._declared: dict[str, str] = {}
        self._statements: list[tuple[int, str | _Scan]] = []
        self._scans: dict[str, _Scan] = {}
        self._depth = 1

    def __bool__(self) -> bool:
        return bool(self._statements)

    def variable(self, stem: str, declaration: str) -> str:
        """A new variable."""
        count = sum(name.startswith(f"{stem}_") for name in self._declared)
        return self.shared(f"{stem}_{count + 1}", declaration)

    def shared(self, name: str, declaration: str) -> str:
        """A variable that is declared once, however often it is asked for."""
        self._declared[name] = declaration
        return name

    def add(self, statement: str) -> None:
        self._statements.append((self._depth, statement))

    def comment(self, text: str) -> None:
        """`text` must be ours: a line end in a user's name would end the comment."""
        self.add(f"-- {text}")

    @contextmanager
    def block(self, opening: str, closing: str) -> Iterator[None]:
        """Scans begun inside are not shared with code outside, where they may not have run."""
        outer = self._scans
        self._scans = {}
        self.add(opening)
        self._depth += 1
        yield
        self._depth -= 1
        self.add(closing)
        self._scans = outer

    def when(self, condition: str | None) -> AbstractContextManager[None]:
        # The brackets keep a CASE's own THEN from ending the condition.
        bracketed = f"({condition})" if "THEN" in (condition or "") else condition
        return self.block(f"IF {bracketed} THEN", "END IF;") if condition else nullcontext()

    def aggregate(self, source: str, guard: str | None, sql: str, stem: str, type_: str) -> str:
        """A variable holding `sql` over `source`, computed where `source` was first scanned."""
        if source not in self._scans:
            scan = _Scan(source)
            with self.when(guard):
                self._statements.append((self._depth, scan))
            self._scans[source] = scan
        variables = self._scans[source].variables
        if sql not in variables:
            variables[sql] = self.variable(stem, type_)
        return variables[sql]

    def end_scans(self) -> None:
        """What is asked for from here on must see the writes and locks that came before."""
        self._scans = {}

    def text(self) -> str:
        # Every column in generated SQL has a table's alias, so a bare name is always a variable.
        lines = ["", "#variable_conflict use_variable"]
        if self._declared:
            lines += ["DECLARE", *(f"    {name} {rest};" for name, rest in self._declared.items())]
        lines.append("BEGIN")
        for depth, statement in self._statements:
            lines += ["    " * depth + line for line in str(statement).split("\n")]
        return "\n".join([*lines, "END", ""])
