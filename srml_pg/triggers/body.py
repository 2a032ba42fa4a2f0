"""Builds the text of a PL/pgSQL function."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Aggregate:
    """A value computed from a set of rows."""

    sql: str
    type: str
    of_one: str = ""
    """The same, where the set is one row; it need hold only if `provided` does."""
    provided: str | None = None


@dataclass
class _Scan:
    """Several aggregates over the same rows. Most statements write one row, and setting up a sort
    and an aggregate would cost them more than all the rest, so a plain query is tried first."""

    source: str
    lone: str | None
    variables: dict[Aggregate, str] = field(default_factory=dict)

    def __str__(self) -> str:
        into = ", ".join(self.variables.values())
        listed = ",\n       ".join(each.sql for each in self.variables)
        many = f"SELECT {listed}\nINTO {into}\nFROM {self.source};"
        if not self.lone:
            return many
        listed = ",\n       ".join(each.of_one for each in self.variables)
        provided = dict.fromkeys(each.provided for each in self.variables if each.provided)
        one = f"SELECT {listed}\nINTO {into}\nFROM {' AND '.join([self.lone, *provided])};"
        return f"{one}\nIF NOT FOUND THEN\n    " + many.replace("\n", "\n    ") + "\nEND IF;"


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

    def otherwise(self, condition: str | None = None) -> None:
        """Starts the next branch, inside `when`."""
        self._statements.append(
            (self._depth - 1, f"ELSIF {condition} THEN" if condition else "ELSE")
        )

    def aggregate(
        self, stem: str, wanted: Aggregate, source: str, guard: str | None, lone: str | None = None
    ) -> str:
        """A variable holding `wanted`, computed where `source` was first scanned.

        `lone` is a FROM and a WHERE clause that give the source's row if it has only one.
        """
        if source not in self._scans:
            scan = _Scan(source, lone)
            with self.when(guard):
                self._statements.append((self._depth, scan))
            self._scans[source] = scan
        variables = self._scans[source].variables
        if wanted not in variables:
            variables[wanted] = self.variable(stem, wanted.type)
        return variables[wanted]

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
