"""The joins that translated expressions need, and the aliases in them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from srml_pg.engine.cancellation import tick
from srml_pg.plan.checks import Link
from srml_pg.plan.tables import Table
from srml_pg.sqlgen.logic import Unsupported
from srml_pg.sqlgen.qualifier import tokens

MAX_STEPS = 20_000


@dataclass(frozen=True)
class Children:
    """The rows that `link` puts under the alias `parent`, themselves called `alias`."""

    link: Link
    parent: str
    alias: str
    recursive: bool = False
    """Their children too, to any depth."""
    or_self: bool = False


@dataclass(frozen=True)
class Total:
    """An aggregate over a row's children, to which each child contributes by itself."""

    link: Link
    function: Literal["sum", "count", "min", "max"]
    type: str
    value: str
    """SQL for the contribution of the child `r`. It is NULL for one that does not count."""


Keeper = Callable[["Scope", Sequence[Total]], "list[str] | None"]
"""Gives SQL for totals that it keeps up to date, or None if they must be computed each time."""


@dataclass(eq=False)
class Scope:
    """One FROM clause: the query's own, or that of a subquery over a set."""

    depth: int
    """Greater than that of every scope whose aliases it can see."""
    start: str = ""
    link: str = "true"
    """What ties `start` to the rows outside."""
    arrived: str = "true"
    """True where an outer join to `start` found a row."""
    joins: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The alias and the clause of each join, by what it computes."""
    children: Children | None = None
    """What it scans, where that is just the children or the descendants of one row."""
    filters: list[tuple[str, ...]] = field(default_factory=list)
    """For each time that it is read, the conditions without which a row counts for nothing."""

    @property
    def clauses(self) -> list[str]:
        return [clause for _, clause in self.joins.values()]


class Query:
    """A row, and the joins that the expressions translated for it need so far.

    `row` and `old` are SQL aliases. With `old` None, `$old` is absent. `relation` gives the FROM
    item for a relative's table. `text_function` names a function from `anyelement` to `text`
    that prints a value under fixed settings.
    """

    def __init__(
        self,
        row: str,
        *,
        old: str | None = None,
        text_function: str,
        relation: Callable[[Table], str] = lambda table: table.sql,
    ) -> None:
        self.row = row
        self.old = old
        self.text_function = text_function
        self.relation = relation
        self.has_old = "true"
        """False where `old` is there, but is all NULL because the row is being inserted."""
        self.keeper: Keeper | None = None
        self.scopes: list[Scope] = []
        self.parents: dict[str, tuple[str, Link]] = {}
        """For the alias of each joined parent, the alias of its child and the link."""
        self._top = Scope(0)
        self._depth = 0
        self._steps = 0
        self._owners: dict[str, Scope] = {}
        self._serials: dict[int, int] = {}
        self._counts = {"j": 0, "s": 0}

    @property
    def joins(self) -> str:
        """The clauses to put after the row's FROM item. Each yields at most one row."""
        return "\n".join(self._top.clauses)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """A translation that leaves no joins behind if it fails."""
        before, self._steps = dict(self._top.joins), 0
        try:
            yield
        except BaseException as error:
            self._top.joins = before
            if isinstance(error, RecursionError):
                raise Unsupported("it is nested too deeply") from None
            raise

    def spend(self) -> None:
        """Count one step of a translation. Lists of values are unrolled, so steps can multiply."""
        tick()
        self._steps += 1
        if self._steps > MAX_STEPS:
            raise Unsupported(f"its translation takes more than {MAX_STEPS:,} steps")

    def serial(self, thing: object) -> int:
        """A number that no other object gets from this query."""
        return self._serials.setdefault(id(thing), len(self._serials))

    def scope(self) -> Scope:
        self._depth += 1
        self.scopes.append(Scope(self._depth))
        return self.scopes[-1]

    def aliases_in(self, sql: str) -> set[str]:
        names = (text.partition(".")[0] for sort, text in tokens(sql) if sort != "constant")
        return {name for name in names if name in self._owners or name in (self.row, self.old)}

    def alias(self, scope: Scope, letter: str = "s") -> str:
        self._counts[letter] += 1
        name = f"{letter}{self._counts[letter]}"
        self._owners[name] = scope
        return name

    def owner(self, alias: str) -> Scope:
        return self._owners.get(alias, self._top)

    def absorb(self, outer: Scope, inner: Scope) -> None:
        """Join the rows of `inner` to those of `outer`."""
        outer.joins[inner.start] = ("", f"LEFT JOIN {inner.start} ON {inner.link}")
        outer.joins.update(inner.joins)
        inner.filters.append(())
        self._owners = {name: outer if s is inner else s for name, s in self._owners.items()}

    def join(self, beside: str, key: str, clause: Callable[[str], str]) -> str:
        """The alias of the join known as `key`, in the FROM clause of the alias `beside`."""
        return self._shared(self.owner(beside), key, clause)

    def lateral(self, select: str, inner: Scope) -> str:
        """The alias of a one-row subquery over `inner`.

        It is joined as far out as the aliases that it reads allow, so that it runs as seldom as
        possible. That is safe because it cannot raise, or has its own guards in it.
        """
        home = self._top
        own: dict[str, int] = {}
        shape = []
        for sort, text in tokens(select):
            name, dot, rest = text.partition(".")
            scope = self._owners.get(name) if sort in ("name", "qualified") else None
            if scope and scope.depth >= inner.depth:
                text = f"#{own.setdefault(name, len(own))}{dot}{rest}"
            elif scope and scope.depth > home.depth:
                home = scope
            shape.append(text)
        return self._shared(
            home, "".join(shape), lambda alias: f"LEFT JOIN LATERAL ({select}) {alias} ON true"
        )

    def _shared(self, scope: Scope, key: str, clause: Callable[[str], str]) -> str:
        if key not in scope.joins:
            alias = self.alias(scope, "j")
            scope.joins[key] = (alias, clause(alias))
        return scope.joins[key][0]
