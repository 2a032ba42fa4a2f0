"""One plan while its triggers are being generated: what all the steps of a write share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import Concatenate, ParamSpec, TypeVar, cast

from srml_pg.errors import RuleSetError
from srml_pg.plan.checks import Check, Link
from srml_pg.plan.locks import Lock, Locks
from srml_pg.plan.plan import Plan, by_name
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Column, Table
from srml_pg.rows.check_queries import Verdicts
from srml_pg.sqlgen.columns import comparable
from srml_pg.sqlgen.instances import Verdict
from srml_pg.sqlgen.query import Total
from srml_pg.triggers.keys import BATCH, Columns, KeyType, collate, key_type, select_list
from srml_pg.triggers.objects import Form, Objects


@dataclass(frozen=True)
class Kept:
    """Running totals that a rule reads: those under the key that its row has in `columns`."""

    lock: Lock
    columns: Columns


@dataclass
class Translation:
    """What is known about a rule's SQL, before any function is written."""

    kept: list[Kept] = field(default_factory=list)
    scanned: set[Link] = field(default_factory=set)
    """The links whose children it reads one by one, whatever is kept."""
    has_joins: bool = False


_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")


def once(
    function: Callable[Concatenate[Unit, _Arguments], _Result],
) -> Callable[Concatenate[Unit, _Arguments], _Result]:
    """Has each unit remember the name or the SQL that `function` gives. All steps ask for them."""

    @wraps(function)
    def remembered(unit: Unit, /, *given: _Arguments.args, **named: _Arguments.kwargs) -> _Result:
        key = function, given, tuple(named.items())
        if key not in unit.remembered:
            unit.remembered[key] = function(unit, *given, **named)
        return cast(_Result, unit.remembered[key])

    return remembered


class Unit:
    def __init__(self, plan: Plan, form: Form) -> None:
        self.plan = plan
        self.form = form
        self.remembered: dict[object, object] = {}
        self.objects = Objects(form, _settings(plan))
        self.locks = Locks(plan)
        python = form.evaluator is not None
        self.verdicts = Verdicts(plan, form.helper("text"), python=python, use_sql=form.use_sql)
        self.totals: dict[Lock, list[Total]] = {}
        self.translations: dict[Check, Translation] = {}
        self.stages: dict[Table, set[str]] = {}
        """For each table that has a queue, what its rows can wait for."""
        self.omitted: dict[Table, set[str]] = {}
        """For each table, what its steps need not tell each other: see `queue.needless`."""
        self.functions: dict[tuple[Check, int], tuple[str, Verdict, bool]] = {}

    @once
    def key_type(self, table: Table, columns: Columns) -> KeyType:
        return key_type(self.objects, table, columns)

    def identity(self, table: Table) -> KeyType:
        return self.key_type(table, table.identity)

    @once
    def row_type(self, table: Table) -> str:
        """A type with the columns of `table` that rules read."""
        fields = ", ".join(f"{c.sql} {c.base}{collate(c)}" for c in self.plan.columns[table])
        return self.objects.type(table, "row", fields, f"What rules read of {table.label}")

    def row(self, table: Table, alias: str | None) -> str:
        """The row `alias` as a value of that type. An alias in brackets is such a value already."""
        if alias and alias.startswith("("):
            return alias
        fields = f"ROW({select_list(alias, self.plan.columns[table])})" if alias else "NULL"
        return f"{fields}::{self.row_type(table)}"

    def row_source(self, table: Table, alias: str) -> str:
        """A variable as a FROM item. OFFSET 0 keeps the planner from folding its values in."""
        return f"(SELECT {select_list(alias, self.plan.columns[table])} OFFSET 0)"

    def batches(self, table: Table, source: str, old: str | None = None) -> str:
        """A query for the rows `r` of a FROM clause, and their old versions, an array at a time."""
        olds = f", {self.row(table, old)} AS old" if old else ""
        return (
            f"SELECT array_agg(b.new){', array_agg(b.old)' if old else ''}\n"
            f"FROM (SELECT {self.row(table, 'r')} AS new{olds}, row_number() OVER () / {BATCH} AS"
            " n\n"
            f"FROM {source}) AS b GROUP BY b.n ORDER BY b.n"
        )

    def compared(self, column: Column, alias: str) -> str:
        return comparable(column, f"{alias}.{column.sql}", self.form.helper("text"))

    def differ(self, columns: Iterable[Column], one: str, other: str) -> str:
        """The condition that two versions of a row differ in any of `columns`, as rules see it."""
        tests = (
            f"{self.compared(column, one)} IS DISTINCT FROM {self.compared(column, other)}"
            for column in by_name(set(columns))
        )
        return f"({' OR '.join(tests) or 'false'})"

    def numbers(self, checks: Iterable[Check]) -> str:
        """SQL for the array by which the steps tell each other which checks are meant."""
        return f"'{{{','.join(str(n) for n in sorted(map(self.plan.number, checks)))}}}'"

    def among(self, check: Check) -> str:
        """The condition that the check is meant; empty if no other could be."""
        return f"{self.plan.number(check)} = ANY (checks)" * self.needs(check.table, "checks")

    def any_among(self, checks: Sequence[Check]) -> str:
        return f"checks && {self.numbers(set(checks))}" * self.needs(checks[0].table, "checks")

    def needs(self, table: Table, name: str) -> bool:
        return name not in self.omitted[table]

    def given(self, table: Table, /, **values: str) -> str:
        """A list of those values that the table's steps need."""
        return ", ".join(sql for name, sql in values.items() if self.needs(table, name))

    def declared(self, table: Table, /, **types: str) -> str:
        """The parameters or columns that take what is `given`."""
        return self.given(table, **{name: f"{name} {type}" for name, type in types.items()})


def _settings(plan: Plan) -> list[str]:
    """Fixes the writer's settings that change how a value is read or printed. PostgreSQL calls
    some functions IMMUTABLE in spite of them. Each costs time, so most plans go without."""
    settings = [f"SET lc_monetary = {literal(locale)}"] if (locale := _locale(plan)) else []
    targets = (c.target for c in plan.corrections)
    if any(c.calls and not c.on for c in plan.checks) or any(t and t.opaque for t in targets):
        settings += [
            "SET array_nulls = on",
            "SET xmloption = content",
            "SET extra_float_digits = 1",
            "SET quote_all_identifiers = off",
        ]
    return settings


def _locale(plan: Plan) -> str | None:
    """Any schema change can have the rules built anew, and must not move the point in money."""
    for table, columns in plan.columns.items():
        for column in (column for column in columns if column.locale):
            if not column.locale_is_default:
                raise RuleSetError(
                    f"{table.label}.{column.name} is money, and this session has its own"
                    " lc_monetary",
                    hint="Set it for the database only, and not for a role, client or session.",
                )
            return column.locale
    return None
