"""Each rule's expression as one SQL function, which every step calls and the planner inlines.

    rule(r [, o, has_old] [, unstored, replaced] [, totals_1, ...])
        -> (holds, cause, value, expected, absent)

Inlined, only the fields that a caller uses are computed. A rule that needs no join is a scalar
function, which PL/pgSQL can evaluate without starting a query.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import sibling_keys, sibling_walks
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.sqlgen import checks as sql_checks
from srml_pg.sqlgen.checks import Correction, FailureSql
from srml_pg.sqlgen.error_guards import UNSURE_CAUSES
from srml_pg.sqlgen.instances import Verdict, context_of, verdict
from srml_pg.sqlgen.logic import (
    FALSE,
    NULL,
    TRUE,
    all_of,
    case,
    infix,
    is_true,
    one_of,
    pick,
    untrue,
)
from srml_pg.sqlgen.qualifier import path_independent
from srml_pg.sqlgen.query import Query
from srml_pg.triggers import totals
from srml_pg.triggers.keys import same_key
from srml_pg.triggers.plpgsql import Body, comment
from srml_pg.triggers.unit import Translation, Unit


def translate(unit: Unit) -> None:
    """Finds the running totals of all rules. Their tables must be known before any is named."""
    for check in unit.plan.checks:
        found = unit.translations[check] = Translation()
        if isinstance(check, BoundRule) and check not in unit.verdicts.slow:
            for index in range(len(check.rule.instances)):
                query = _translated(unit, check, index)[1]
                found.has_joins |= bool(query.joins)
                kept = query.keeper.scopes if isinstance(query.keeper, totals.Keeper) else set()
                read = (s.children for s in query.scopes if s.filters and s not in kept)
                found.scanned |= {children.link for children in read if children}


def needs_no_settings(unit: Unit, check: Check) -> bool:
    """Whether it only computes on its own row, in SQL that can be made independent of the path."""
    types = (column.base for column in unit.plan.columns[check.table])
    return (
        check.local
        and not (check.calls or check in unit.verdicts.slow or unit.translations[check].has_joins)
        and not any(column.type.float_bits for column in check.reads[()])
        and not any(type.startswith('"') for type in types)
    )


def reads_siblings(check: Check) -> bool:
    """Whether the written row can be among its own relatives."""
    return bool(sibling_walks(check))


class Calls:
    """Calls of rule functions on the row `row` of one query, and the joins that they need.

    Rules get their totals from the rows; or with `kept`, from the lock rows where those have them;
    or from `totals`, if that gives SQL for them. `replaced` is for a row that is not stored yet,
    and is the alias of the version that it replaces. With `into`, a rule that needs no join is
    computed once, into a variable of that function.
    """

    def __init__(
        self,
        unit: Unit,
        row: str = "r",
        old: str | None = None,
        *,
        kept: bool = False,
        totals: str | None = None,
        replaced: str | None = None,
        into: Body | None = None,
    ) -> None:
        self._into = into
        self._variables: dict[str, str] = {}
        self._unit = unit
        self._kept = kept
        self._totals = totals
        self._replaced = replaced
        self.query = unit.verdicts.query(row, old)
        self.has_old = TRUE if old else FALSE
        """False on insert, where a rule that is also for other events finds no `$old`."""
        self.only_if: str | None = None
        """A condition without which the next rules are not computed, and give NULL."""

    @property
    def joins(self) -> str:
        return f"\n{self.query.joins}" if self.query.joins else ""

    def holds(self, checks: Iterable[Check]) -> str:
        """True only for a row on which the evaluator would find nothing."""
        return all_of(*(self._holds(check) for check in checks))

    def correction(self, rule: BoundRule) -> Correction:
        """Where it is `unsure`, only Python knows. With no Python, such a row is refused."""
        if rule in self._unit.verdicts.slow:
            assert rule.target
            return Correction(FALSE, f"NULL::{rule.target.base}", TRUE)
        found = sql_checks.correction(rule, self.query, self._verdicts)
        return found if self._unit.form.evaluator else replace(found, unsure=None)

    def failures(self, check: Check) -> list[FailureSql]:
        return sql_checks.failures(check, self.query, self._verdicts)

    def cause(self, rule: BoundRule) -> str:
        """Why the first instance that does not hold cannot be computed, if that is so."""
        verdicts = self._verdicts(rule, self.query)
        first = case([(untrue(each.holds), each.cause) for each in verdicts])
        return pick(untrue(self._holds(rule)), first) if verdicts[1:] else first

    def may_be_unsure(self, check: Check) -> bool:
        if isinstance(check, BoundRule):
            return any(each.unsure != FALSE for each in self._verdicts(check, self.query))
        return any(literal(c) in f.cause for f in self.failures(check) for c in UNSURE_CAUSES)

    def _holds(self, check: Check) -> str:
        if check in self._unit.verdicts.slow:
            return FALSE
        if isinstance(check, BoundRule):
            return sql_checks.holds(check, self.query, self._verdicts)
        sql = sql_checks.holds(check, self._unit.verdicts.query())
        function = _create(self._unit, check, "bool", f"SELECT {sql}", [])
        return f"{function}({self._unit.row(check.table, self.query.row)})"

    def _verdicts(self, rule: BoundRule, _: Query) -> list[Verdict]:
        return [self._verdict(rule, index) for index in range(len(rule.rule.instances))]

    def _verdict(self, rule: BoundRule, index: int) -> Verdict:
        function, inside, has_joins = _function(self._unit, rule, index)
        call = f"{function}({', '.join(self._arguments(rule))})"
        result = f"({call})"
        if has_joins:
            result = self._join(call)
        elif self._into is not None:
            if call not in self._variables:
                type = _verdict_type(self._unit, rule)
                self._variables[call] = self._into.variable("verdict", type)
                guarded = pick(self.only_if, call) if self.only_if else call
                self._into.add(f"{self._variables[call]} := {guarded};")
            result = self._variables[call]
        elif not (rule.local or self._totals):
            result = self._join(f"(SELECT {result}.*)")  # The query has joins anyway.

        def field(name: str) -> str:
            return NULL if getattr(inside, name) == NULL else f"{result}.{name}"

        holds, cause = field("holds"), field("cause")
        causes = [literal(each) for each in UNSURE_CAUSES if literal(each) in inside.cause]
        computed = TRUE if cause == NULL else infix(cause, "IS", NULL)
        value, expected = f"{result}.value", field("expected")
        if rule.target and _spells_its_value(rule, inside):
            expected = self._unit.verdicts.spelled(rule.target, value)
        return Verdict(
            holds,
            FALSE if inside.differs == FALSE else all_of(f"(NOT {holds})", computed),
            all_of(f"(NOT {holds})", is_true(one_of(cause, causes))) if causes else FALSE,
            cause,
            expected,
            (lambda: value) if inside.value else None,
            field("absent"),
        )

    def _arguments(self, rule: BoundRule) -> list[str]:
        unit, table, row = self._unit, rule.table, self.query.row
        arguments = [unit.row(table, row)]
        if rule.on:
            arguments += [unit.row(table, self.query.old), self.has_old]
        if _sees_itself_unstored(rule):
            arguments += [TRUE if self._replaced else FALSE, unit.row(table, self._replaced)]
        for kept in unit.translations[rule].kept:
            key = unit.key_type(kept.lock.table, kept.lock.key).of(row, kept.columns)
            if self._totals:
                arguments.append(self._totals)
            else:
                source = totals.current if self._kept else totals.from_rows
                found = self._join(source(unit, kept.lock, key))
                arguments.append(
                    f"ROW({found}.*)::{totals.type_of(unit, kept.lock)}" if self.only_if else found
                )
        return arguments

    def _join(self, call: str) -> str:
        if self.only_if:
            call = f"(SELECT * FROM {call} AS v WHERE {self.only_if} OFFSET 0)"
        row = self.query.row
        return self.query.join(
            row, call, lambda alias: f"LEFT JOIN LATERAL {call} AS {alias} ON true"
        )


def _spells_its_value(rule: BoundRule, judged: Verdict) -> bool:
    """Whether `expected` can be left to the caller. A text may be no valid value of a type such as
    json, and must then still be reported."""
    return bool(rule.corrects and judged.value and rule.target and not rule.target.opaque)


def _sees_itself_unstored(rule: BoundRule) -> bool:
    return rule.corrects and reads_siblings(rule) and bool(rule.table.identity)


def _translated(unit: Unit, rule: BoundRule, index: int) -> tuple[Verdict, Query]:
    def relation(table: Table) -> str:
        with_new = table == rule.table and _sees_itself_unstored(rule)
        return _with_unstored(unit, rule) if with_new else table.sql

    query = unit.verdicts.query("r", "o" if rule.on else None, relation)
    query.has_old = "$3" if "insert" in rule.on else TRUE
    # A rule with `on` is judged once, and a total may lack changes whose trigger is still to fire.
    # A correction from siblings rewrites all of them anyway, and must see the unstored row too.
    if not (rule.on or unit.plan.warns):
        query.keeper = totals.Keeper(unit, rule, query, only_below=_sees_itself_unstored(rule))
    return verdict(rule, rule.rule.instances[index], context_of(rule, query)), query


def _with_unstored(unit: Unit, rule: BoundRule) -> str:
    """The rule's table as it will be once `r` is stored. Where `unstored` is false, the planner
    reduces it to the table."""
    table, columns = rule.table, unit.plan.columns[rule.table]
    same = (same_key(table.identity, "t", row) for row in ("r", "replaced"))
    # What the writer gave for a stamp is about to be overwritten, and must leave no gap in numbers.
    # So its siblings see the old value, if the row was among them, and otherwise none.
    stays = f"$3 AND NOT {unit.differ(keys, 'r', 'o')}" if (keys := sibling_keys(rule)) else "$3"
    own = ", ".join(
        f"CASE WHEN {stays} THEN o.{c.sql} END" if rule.on and c == rule.target else f"r.{c.sql}"
        for c in columns
    )
    stored = ", ".join(f"t.{c.sql}::{c.base}" for c in columns)
    unstored = "$4" if rule.on else "$2"  # By number, since a column could have that name.
    return (
        f"(SELECT {stored} FROM {table.sql} AS t"
        f" WHERE NOT {unstored} OR (({') OR ('.join(same)})) IS NOT TRUE"
        f" UNION ALL SELECT {own} WHERE {unstored})"
    )


def _function(unit: Unit, rule: BoundRule, index: int) -> tuple[str, Verdict, bool]:
    """The function for one instance, what is inside it, and whether it returns a set."""
    if (rule, index) not in unit.functions:
        judged, query = _translated(unit, rule, index)
        writes = rule.corrects and rule.target and judged.value
        values = [
            judged.holds,
            judged.cause,
            judged.value() if writes and judged.value else NULL,
            NULL if _spells_its_value(rule, judged) else judged.expected,
            judged.absent,
        ]
        result = _verdict_type(unit, rule)
        listed = ",\n  ".join(map(_typed, values, _fields(rule).values()))
        parameters = [f"o {unit.row_type(rule.table)}, has_old bool"] * bool(rule.on)
        if _sees_itself_unstored(rule):
            parameters.append(f"unstored bool, replaced {unit.row_type(rule.table)}")
        for n, kept in enumerate(unit.translations[rule].kept, 1):
            parameters.append(f"totals_{n} {totals.type_of(unit, kept.lock)}")
        if has_joins := bool(query.joins):
            select, result = (
                f"SELECT {listed}\nFROM (SELECT) AS one\n{query.joins}",
                f"SETOF {result}",
            )
        else:
            select = f"SELECT ROW({listed})"
        function = _create(unit, rule, result, select, parameters, index)
        unit.functions[rule, index] = function, judged, has_joins
    return unit.functions[rule, index]


def _fields(rule: BoundRule) -> dict[str, str]:
    value = rule.target.base if rule.corrects and rule.target else "text"
    return {"holds": "bool", "cause": "text", "value": value, "expected": "text", "absent": "text"}


def _verdict_type(unit: Unit, rule: BoundRule) -> str:
    declared = ", ".join(f"{name} {type}" for name, type in _fields(rule).items())
    return unit.objects.type(rule.table, "verdict", declared, "What a rule says of a row")


def _typed(sql: str, type: str) -> str:
    """The planner takes a field out of a ROW only if its type and its collation are the same."""
    collated = "COLLATE" in sql and type in ("text", "varchar", "bpchar", "name")
    typed = (
        sql if sql.endswith(f"::{type}") or (type == "bool" and sql != NULL) else f"{sql}::{type}"
    )
    return f'({typed} COLLATE "default")' if collated else typed


def _create(
    unit: Unit, check: Check, result: str, select: str, more: Sequence[str], index: int = 0
) -> str:
    signature = f"({', '.join([f'r {unit.row_type(check.table)}', *more])}) RETURNS {result}"
    if needs_no_settings(unit, check) and (check.corrects or not unit.plan.is_linked(check.table)):
        select = "SELECT " + path_independent(select.removeprefix("SELECT "))
    quoted = check.text if isinstance(check, BoundRule) else "the column's XSD type"
    role = "rule_" + "".join(c if c.isalnum() else "_" for c in check.id)
    return unit.objects.function(
        unit.objects.name(check.table, role, check.ruleset, check.id, index, signature),
        signature,
        ["VOLATILE" if check.volatile else "STABLE"],
        f"\n{comment(f'{check.id}: {quoted}')}\n{select}\n",
        f"The rule {check.id}",
        "public",
        "sql",
    )
