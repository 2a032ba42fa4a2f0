"""The names that SQL gives a meaning to. On a table that has such a column, it is that column."""

from __future__ import annotations

from dataclasses import replace

from srml_pg.errors import RuleSetError
from srml_pg.expressions import sql_logic, tree
from srml_pg.expressions.targets import joined, parts_of
from srml_pg.expressions.tree import Binary, Call, Expr, NameTest, Sql, Step
from srml_pg.plan.calls import KEYWORDS
from srml_pg.plan.name_resolver import Mapping
from srml_pg.plan.resolved_names import name_of
from srml_pg.plan.tables import Column, Table

NEW = Call("current")
"""This very object stands for `NEW` in a bound rule, and never for a written `current()`."""

_ARRAY = ("array", 1)


class SqlNames:
    def __init__(self, mapping: Mapping, table: Table, *, has_old: bool) -> None:
        self._mapping = mapping
        self._table = table
        self._has_old = has_old

    def meaning(self, step: Step, at: Table) -> Expr | None:
        """What `NEW.a`, `current_date` or `array[a]` stands for, as a step from a row of `at`."""
        name = step.test.local if step.axis == "child" and isinstance(step.test, NameTest) else None
        word = (name or "").lower()
        bare = (word in KEYWORDS and not step.predicates) or (word, len(step.predicates)) == _ARRAY
        if not (name and (bare or word.startswith(("new.", "old.")))) or self._mapping.has(
            at, name
        ):
            return None
        if word == "array":
            return Sql("array", "", step.predicates)
        if word in KEYWORDS:
            return Sql("keyword", word)
        row = NEW if word.startswith("new.") else self._old()
        return tree.Path(row, replace(step, test=NameTest(name[4:])))

    def started(self, path: Expr, at: Table) -> Expr:
        """`path`, with `meaning` in the place of its first step."""
        first, *rest = parts_of(path)
        meant = self.meaning(first, at) if isinstance(first, Step) else None
        return joined([*parts_of(meant), *rest]) if meant else path

    def changed(self, test: Sql, at: Table | None) -> Expr:
        """`NEW IS DISTINCT FROM OLD`, over all the columns that the table has now."""
        if at and self._mapping.has(at, "new") and self._mapping.has(at, "old"):
            return sql_logic.negated(sql_logic.not_distinct(*test.args))
        # A generated column changes only with others, and a BEFORE trigger cannot see it.
        columns = [column for column in self._table.columns if not column.generated]
        self._mapping.allow({(name_of(self._table), column.name) for column in columns})
        return Binary("eq", tree.Series(tuple(map(self._differs, columns))), Call("true"))

    def _differs(self, column: Column) -> Expr:
        step = Step("attribute", NameTest(column.name))
        new, old = tree.Path(NEW, step), tree.Path(self._old(), step)
        if column.opaque and column.sortable:
            return sql_logic.negated(sql_logic.not_distinct(new, old))
        # By their spellings, under which NaN equals itself as it does in SQL.
        a, b = (Binary("ne", Call(f, (new,)), Call(f, (old,))) for f in ("exists", "string"))
        return Binary("or", a, b)

    def _old(self) -> Expr:
        if not self._has_old:
            raise RuleSetError('OLD needs a rule with "on", such as on="update"')
        return tree.Variable(tree.OLD)
