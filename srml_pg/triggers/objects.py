"""The database objects that enforce a plan, and their names."""

from __future__ import annotations

import hashlib
import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from srml_pg.plan.quoting import dollar_quoted, identifier, literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers.plpgsql import Body, unquoted, wrapped

SAFE_PATH = "SET search_path = pg_catalog, pg_temp"

AS_OWNER = (
    "SECURITY DEFINER",
    SAFE_PATH,
    "SET row_security = off",
    "SET jit = off",
    "SET gin_fuzzy_search_limit = 0",
)
"""With `row_security` off, a policy that would hide a row is an error instead. A plan is cached
for the size of the first statement, so one bulk load would otherwise make every later row pay for
JIT compilation. Under a fuzzy limit, a GIN index would give only some of the children."""

BY_INDEX = "SET enable_seqscan = off"
"""A plan cached while a table was small would go on scanning it after it has grown."""

Access = Literal["owner", "granted", "public"]
"""Who has an object: the plan's owner alone; or the installer, and the owner or all may call it."""


@dataclass(frozen=True)
class Form:
    """All that differs between the extension and a compiled script."""

    schema: str
    prefix: str
    """Starts the name of every generated object."""
    helpers: str
    """Starts the names of the functions in `sql/10_runtime.sql`."""
    evaluator: str | None = None
    """The function that holds the frozen plan. Without one there is no Python to turn to."""
    use_sql: bool = True
    """False sends every row to Python, which is how the two are compared."""
    search_path: tuple[str, ...] = ()
    """More schemas in which the tables' own triggers may expect to find their objects."""
    peers: tuple[Table, ...] = ()
    """More tables, to which other plans link these. A write to one may set off corrections here."""
    upstream: tuple[tuple[str, Table], ...] = ()
    """A correction's id, and a table from which another owner's corrections feed it."""
    turn: int = 0
    """Where several owners' plans are linked, the place of this one's triggers among theirs."""
    on_shards: bool = False
    """The package `citus` will point the functions at shards."""

    @property
    def version(self) -> str:
        """A function that is created anew whenever the rules change."""
        return self.evaluator or self.helpers + "refuse"

    def helper(self, name: str) -> str:
        return self.qualified(self.helpers + name)

    def qualified(self, name: str) -> str:
        return unquoted(f"{identifier(self.schema)}.{identifier(name)}")


@dataclass(frozen=True)
class Generated:
    kind: Literal["TYPE", "TABLE", "VIEW", "FUNCTION"]
    name: str
    create: str
    comment: str
    access: Access = "owner"
    body: str | None = None
    definer: bool = False


@dataclass(frozen=True)
class Trigger:
    schema: str
    table: str
    name: str
    timing: str
    call: str
    create: str
    enabled: bool = True

    @property
    def on(self) -> str:
        return f"{identifier(self.schema)}.{identifier(self.table)}"


def user_path(table: Table, schemas: Sequence[str]) -> str:
    """For a function that updates `table`. The table's own triggers fire inside it, and must find
    what they name without a schema, by a path that the writer cannot choose."""
    listed = dict.fromkeys(["pg_catalog", table.schema, *schemas, "public", "pg_temp"])
    return f"SET search_path = {', '.join(map(identifier, listed))}"


def digest(*parts: object, length: int = 8) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:length]


def budgeted(stem: str, *distinct: object) -> str:
    """A name within PostgreSQL's 63 bytes, which ends in a hash of all that sets it apart."""
    return f"{stem.encode()[:54].decode(errors='ignore')}_{digest(stem, *distinct)}"


def trigger_name(role: str, call: str, first: bool = False) -> str:
    return f"{'0' if first else '~'}srml_{role}_{digest(call)}"


class Objects:
    """Collects what one plan needs, as generated code asks for it."""

    def __init__(self, form: Form, settings: Sequence[str] = ()) -> None:
        """`settings` are SET clauses for all that a writer or a reader calls."""
        self.form = form
        self._settings = settings
        self.triggers: list[Trigger] = []
        self._generated: dict[str, Generated] = {}
        self._begun: set[str] = set()
        self._names: dict[str, str] = {}
        self._taken: set[str] = set()

    @property
    def generated(self) -> list[Generated]:
        """In an order in which they can be created: each function after those that it calls."""
        order = ("TYPE", "TABLE", "VIEW", "FUNCTION")
        return sorted(self._generated.values(), key=lambda made: order.index(made.kind))

    def name(self, table: Table, role: str, *distinct: object) -> str:
        """The extension keeps an object for as long as it has the same name, which therefore ends
        in a hash of all that sets it apart. A script replaces all of its objects, and so can give
        them names that are easier to read. Their two underscores keep rule sets apart."""
        form, short = self.form, table.name.encode()[:24].decode(errors="ignore")
        if form.evaluator:
            return budgeted(f"{form.prefix}_{short}_{role}", table.schema, table.name, *distinct)
        stem = re.sub(r"[^a-z0-9_]", "_", f"{form.prefix}__{short}_{role}".lower())
        hashed = budgeted(stem, table.schema, table.name, role, *distinct)
        if hashed not in self._names:
            numbered = (stem[:58] + f"_{n}" * (n > 1) for n in itertools.count(1))
            self._names[hashed] = next(name for name in numbered if name not in self._taken)
            self._taken.add(self._names[hashed])
        return self._names[hashed]

    @property
    def fingerprint(self) -> str:
        """A hash of all that sets a script's objects apart, since their names do not show it."""
        return digest(sorted(h for h, name in self._names.items() if name in self._generated))

    def add(self, made: Generated) -> str:
        self._generated.setdefault(made.name, made)
        return self.form.qualified(made.name)

    def add_first(self, made: Sequence[Generated]) -> None:
        self._generated = {each.name: each for each in made} | self._generated

    def put(self, made: Generated) -> None:
        self._generated[made.name] = made

    def replace_all(self, made: Sequence[Generated]) -> None:
        self._generated = {each.name: each for each in made}

    def type(self, table: Table, role: str, fields: str, comment: str) -> str:
        name = self.name(table, role, fields)
        if name in self._generated:
            return self.form.qualified(name)
        create = wrapped(f"CREATE TYPE {self.form.qualified(name)} AS ({fields})")
        return self.add(Generated("TYPE", name, create, comment))

    def table(self, name: str, columns: str, comment: str) -> str:
        """Bookkeeping. Losing it costs only time, so it need not survive a crash."""
        create = wrapped(f"CREATE UNLOGGED TABLE {self.form.qualified(name)} ({columns})")
        return self.add(Generated("TABLE", name, create, comment))

    def function(
        self,
        name: str,
        signature: str,
        options: Sequence[str],
        body: str,
        comment: str,
        access: Access = "owner",
        language: str = "plpgsql",
        wrap: bool = True,
    ) -> str:
        if name in self._generated:
            return self.form.qualified(name)
        definer = "SECURITY DEFINER" in options
        if self._settings and (definer or re.search("RETURNS (trigger|TABLE)", signature)):
            options = [*options, *self._settings]
        head = f"CREATE OR REPLACE FUNCTION {self.form.qualified(name)}{signature}"
        head = wrapped(f"{head} LANGUAGE {language} {' '.join(options)}".rstrip())
        body = wrapped(body) if wrap else body
        create = f"{head} AS {dollar_quoted(body, '$$')}"
        return self.add(Generated("FUNCTION", name, create, comment, access, body, definer))

    def step(
        self,
        table: Table,
        role: str,
        signature: str,
        comment: str,
        write: Callable[[Body], object],
        *distinct: object,
        options: Sequence[str] = (),
        access: Access = "owner",
    ) -> str:
        """A function that `write` fills in the first time that it is asked for.

        `distinct` must have all on which its body depends, beyond the table and the signature.
        With no options it runs as its caller does, which is as the owner and on a safe path.
        """
        name = self.name(table, role, signature, *distinct)
        if name not in self._begun:
            self._begun.add(name)
            write(body := Body())
            self.function(name, signature, options, body.text(), comment, access)
        return self.form.qualified(name)

    def for_each_row(self, table: Table) -> str:
        """For a trigger on insert. A parallel restore creates a partitioned table's row triggers
        without waiting for its partitions' rows, which must be loaded as they were dumped."""
        if table.kind != "p":
            return "FOR EACH ROW"
        own = literal(regclass(table.schema, table.name))
        return f"FOR EACH ROW WHEN (NOT {self.form.helper('is_being_restored')}({own}))"

    def trigger(
        self, on: tuple[str, str], role: str, timing: str, rest: str, call: str, first: bool = False
    ) -> Trigger:
        """`call` is a qualified function with its arguments. Triggers fire in the order of their
        names, and ours go last, to see what the table's own have done."""
        name = trigger_name(role, call, first)
        kind = "CONSTRAINT TRIGGER" if "DEFERRABLE" in rest else "TRIGGER"
        create = (
            f"CREATE {kind} {identifier(name)} {timing} ON"
            f" {identifier(on[0])}.{identifier(on[1])}\n"
            f"{rest} EXECUTE FUNCTION {call}"
        )
        self.triggers.append(Trigger(*on, name, timing, call, wrapped(create)))
        return self.triggers[-1]
