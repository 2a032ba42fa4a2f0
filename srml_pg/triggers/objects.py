"""The database objects that enforce a plan, and their names."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from srml_pg.plan.plan import Plan
from srml_pg.plan.quoting import dollar_quoted, identifier
from srml_pg.plan.tables import Table
from srml_pg.rows.check_queries import Verdicts

SAFE_PATH = "SET search_path = pg_catalog, pg_temp"

AS_OWNER = ("SECURITY DEFINER", SAFE_PATH, "SET row_security = off", "SET jit = off")
"""With `row_security` off, a policy that would hide a row is an error instead. A plan is cached
for the size of the first statement, so one bulk load would otherwise make every later row pay for
JIT compilation."""

BY_INDEX = "SET enable_seqscan = off"
"""A plan cached while a table was small would go on scanning it after it has grown."""


@dataclass(frozen=True)
class Form:
    """What differs between the extension and a compiled script."""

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

    @property
    def stamp(self) -> str:
        """A function that is created anew whenever the rules change."""
        return self.evaluator or self.helpers + "refuse"

    def helper(self, name: str) -> str:
        return self.qualified(self.helpers + name)

    def qualified(self, name: str) -> str:
        return f"{identifier(self.schema)}.{identifier(name)}"


@dataclass(frozen=True)
class Generated:
    kind: Literal["TYPE", "SEQUENCE", "TABLE", "VIEW", "FUNCTION"]
    name: str
    create: str
    comment: str
    access: Literal["owner", "granted", "public"] = "owner"
    """Who has it: the plan's owner alone; or the installer, and the owner or anyone may call it."""
    body: str | None = None
    definer: bool = False


@dataclass(frozen=True)
class Trigger:
    schema: str
    table: str
    name: str
    function: str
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


class Objects:
    """Collects what one plan needs, as generated code asks for it."""

    def __init__(self, plan: Plan, form: Form) -> None:
        self.plan = plan
        self.form = form
        python = form.evaluator is not None
        self.verdicts = Verdicts(plan, form.helper("text"), python=python, use_sql=form.use_sql)
        self.triggers: list[Trigger] = []
        self._generated: dict[str, Generated] = {}

    @property
    def generated(self) -> list[Generated]:
        """In an order in which they can be created."""
        order = ("TYPE", "SEQUENCE", "TABLE", "VIEW", "FUNCTION")
        return sorted(self._generated.values(), key=lambda made: order.index(made.kind))

    def name(self, table: Table, role: str, *distinct: object) -> str:
        short = table.name.encode()[:24].decode(errors="ignore")
        stem = f"{self.form.prefix}_{short}_{role}"
        return budgeted(stem, table.schema, table.name, *distinct)

    def has(self, name: str) -> bool:
        return name in self._generated

    def add(self, made: Generated) -> str:
        self._generated.setdefault(made.name, made)
        return self.form.qualified(made.name)

    def table(self, table: Table, role: str, columns: str, comment: str) -> str:
        """Bookkeeping. It matters only to running transactions, so it need not survive a crash."""
        name = self.name(table, role, columns)
        create = f"CREATE UNLOGGED TABLE {self.form.qualified(name)} ({columns})"
        return self.add(Generated("TABLE", name, create, comment))

    def function(
        self,
        name: str,
        signature: str,
        options: Sequence[str],
        body: str,
        comment: str,
        access: Literal["owner", "granted", "public"] = "owner",
    ) -> str:
        head = f"CREATE OR REPLACE FUNCTION {self.form.qualified(name)}{signature}"
        create = "\n".join([head, "LANGUAGE plpgsql", *options, f"AS {dollar_quoted(body)}"])
        definer = "SECURITY DEFINER" in options
        return self.add(Generated("FUNCTION", name, create, comment, access, body, definer))

    def trigger(
        self,
        on: tuple[str, str],
        function: str,
        timing: str,
        rest: str,
        *,
        first: bool = False,
    ) -> Trigger:
        """Triggers fire in name order. Ours go last, to see what the table's own have done."""
        role = function.removeprefix(self.form.prefix).rpartition("_")[0]
        name = budgeted(f"{'0' if first else '~'}srml{role}", function)
        kind = "CONSTRAINT TRIGGER" if "DEFERRABLE" in rest else "TRIGGER"
        create = (
            f"CREATE {kind} {identifier(name)}\n"
            f"{timing} ON {identifier(on[0])}.{identifier(on[1])}\n"
            f"{rest} EXECUTE FUNCTION {self.form.qualified(function)}()"
        )
        self.triggers.append(Trigger(*on, name, function, create))
        return self.triggers[-1]
