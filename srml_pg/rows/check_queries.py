"""A check as SQL: proved there where it can be, and otherwise handed to Python."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Sequence

from srml_pg.engine.kinds import Kind
from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.plan import violations
from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import Plan
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Column, Table
from srml_pg.rows.minidom import Shape
from srml_pg.sqlgen import checks as sql_checks
from srml_pg.sqlgen import columns as sql_columns
from srml_pg.sqlgen.logic import Unsupported, as_text
from srml_pg.sqlgen.query import Query

_BY_CHARACTER = {
    *("string-length", "substring", "translate", "upper-case", "lower-case", "matches"),
    *("min", "max", "lt", "le", "gt", "ge"),
}


class Verdicts:
    """Writes SQL about the checks of one plan."""

    def __init__(self, plan: Plan, text_function: str, *, python: bool, use_sql: bool) -> None:
        self._plan = plan
        self._text = text_function
        self._python = python
        self.slow: dict[Check, str] = {}
        """The checks that SQL cannot prove, with the reason."""
        for check in plan.checks:
            if reason := self._obstacle(check) if use_sql else "generated SQL is switched off":
                if not python:
                    cause = f"cannot be compiled to plain SQL: {reason}"
                    raise RuleSetError(cause, rule=check.id, line=check.line)
                self.slow[check] = reason

    def query(
        self,
        row: str = "r",
        old: str | None = None,
        relation: Callable[[Table], str] = lambda table: table.sql,
    ) -> Query:
        return Query(row, old=old, text_function=self._text, relation=relation)

    def holds(self, checks: Iterable[Check], query: Query) -> str:
        """True only for a row on which the evaluator would find nothing."""
        checks = list(checks)
        if any(check in self.slow for check in checks):
            return "false"
        terms = [term for check in checks if (term := sql_checks.holds(check, query)) != "true"]
        return "(" + ("\n AND ".join(terms) or "true") + ")"

    def image(self, table: Table, alias: str | None) -> str:
        """A row as the mini-DOM reads it."""
        if alias is None:
            return "NULL::text[]"
        return Shape(table, self._plan.columns[table]).image_sql(alias, self._text)

    def spelled(self, column: Column, value: str) -> str:
        return sql_columns.spelled(column, value, self._text)

    def key(self, table: Table, alias: str = "r") -> str:
        """A row's key as jsonb. A type that is not built in could have a user's cast to json."""
        pairs = []
        for column in map(table.column, table.key):
            value = f"{alias}.{column.sql}"
            plain = not column.opaque and column.type.labels is None
            if column.type.float_bits:  # Its own spelling follows extra_float_digits.
                value = f"({self.spelled(column, value)})::numeric"
            pairs.append(
                f"{literal(column.name)}, {value if plain else self.spelled(column, value)}"
            )
        return f"jsonb_build_object({', '.join(pairs)})" if pairs else "NULL::jsonb"

    def suspects(
        self, checks: Sequence[Check], source: str, old: str | None, also: str = ""
    ) -> str:
        """Selects each row that SQL cannot prove as `suspect`: the JSON that Python is given."""
        table, query = checks[0].table, self.query(old=old)
        numbers = ", ".join(
            f"CASE WHEN NOT {self.holds([check], query)} THEN {self._plan.number(check)} END"
            for check in checks
        )
        proved = self.holds(checks, query)
        return (
            f"SELECT json_build_array({self.key(table)}::text, ARRAY[{numbers}],\n"
            f"  {self.image(table, 'r')}, {self.image(table, old)}) AS suspect{also}\n"
            f"FROM {source} {query.joins}\nWHERE NOT {proved}"
        )

    def report(self, check: Check, instance: int, values: dict[str, str], alias: str = "r") -> str:
        """A violation as jsonb, given SQL for its texts."""
        fixed = json.dumps(violations.template(self._plan, check, instance))
        given = {name: sql for name, sql in values.items() if sql != "NULL::text"}
        pairs = "".join(f", '{name}', {as_text(sql)}" for name, sql in given.items())
        key = self.key(check.table, alias)
        return f"{literal(fixed)}::jsonb\n  || jsonb_build_object('key', {key}{pairs})"

    def _obstacle(self, check: Check) -> str | None:
        if self._plan.warns and check.volatile:
            return "warn mode calls nothing that is VOLATILE"  # It must not use up a sequence.
        if not check.table.utf8 and _looks_at_characters(check):
            return "it counts, orders or matches characters, and the database is not in UTF8"
        try:
            query = self.query(old="o" if check.on else None)
            sql_checks.holds(check, query)
            if isinstance(check, BoundRule) and check.corrects:
                sql_checks.correction(check, query)
            if not self._python:
                sql_checks.failures(check, query)
        except Unsupported as reason:
            return str(reason)
        return None


def _looks_at_characters(check: Check) -> bool:
    """Whether the verdict could depend on how text is encoded. It errs on the side of yes."""
    columns = (c for reads in (check.reads, check.message_reads) for w in reads for c in reads[w])
    if not any(column.type.kind is Kind.TEXT for column in columns):
        return False
    if not isinstance(check, BoundRule):
        return check.type.builtin != "string" or bool(check.type.facets or check.type.patterns)
    parts = (p for each in check.rule.instances for p in (each.expr, *each.message))
    return any(
        (isinstance(found, tree.Call) and found.name in _BY_CHARACTER)
        or (isinstance(found, tree.Binary) and found.op in _BY_CHARACTER)
        for part in parts
        if isinstance(part, tree.Expr)
        for found in tree.walk(part)
    )
