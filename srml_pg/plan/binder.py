"""Binds a rule set to a database's tables."""

from __future__ import annotations

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from srml_pg.engine.facets import constraints
from srml_pg.errors import RuleSetError
from srml_pg.expressions.tree import Expr, NameTest, Sql, Step, walk
from srml_pg.plan.calls import Calls
from srml_pg.plan.catalog import Catalog
from srml_pg.plan.checks import BoundField, BoundRule, Check, ColumnTest, SqlCall
from srml_pg.plan.doubts import Doubt
from srml_pg.plan.name_resolver import Mapping, located
from srml_pg.plan.operations import Operations
from srml_pg.plan.path_binder import PathBinder
from srml_pg.plan.plan import Plan
from srml_pg.plan.resolved_names import Pins
from srml_pg.plan.server_faults import server_faults
from srml_pg.plan.stale_reads import stale_reads
from srml_pg.plan.surprises import surprises
from srml_pg.plan.tables import Column, Table
from srml_pg.plan.typer import Typer
from srml_pg.rules.model import Definition, Instance, Rule
from srml_pg.rules.printer import show_rule
from srml_pg.xsd.schema import Schema


@dataclass(frozen=True)
class Binding:
    checks: tuple[Check, ...]
    """The XSD's types, then the rules in file order: the order of violations."""
    tables: tuple[Table, ...]
    pins: Pins
    doubts: tuple[tuple[Rule, Doubt], ...]
    server_version: int

    def warnings(self, stored: Container[str] = ()) -> list[RuleSetError]:
        """Raises for a rule that can never work, unless its id is among those `stored`."""
        for rule, doubt in self.doubts:
            if doubt.fatal and rule.id not in stored:
                raise doubt.about(rule)
        faults = server_faults(self.server_version, self.tables) if self.checks else []
        return [doubt.about(rule) for rule, doubt in self.doubts] + faults

    @property
    def notices(self) -> list[str]:
        """Who will wait for whom, where a rule reads a table that nothing links it to."""
        links = {
            (check.id, walk[-1].link): None
            for check in self.checks
            for walk in check.reads
            if walk and not walk[-1].link.child_key
        }
        return [
            f'the rule "{id}" reads all of {link.child.label}, so a writer of that table and'
            f" the writers of {link.parent.label} will wait for each other"
            for id, link in links
        ]


def bind(
    name: str,
    definition: Definition,
    catalog: Catalog,
    search_path: Sequence[str],
    earlier: Pins | None = None,
) -> Binding:
    """Resolves every name, or raises RuleSetError for the first that cannot be enforced."""
    if definition.schematron:
        raise RuleSetError(
            "Schematron is for documents, and cannot be enforced on tables",
            hint="Store it with enforcement off, and call srml.validate_xml.",
        )
    mapping = Mapping(definition, catalog, search_path, earlier or Pins())
    rules, doubts = [], list[tuple[Rule, Doubt]]()
    for rule in definition.rules:
        with located(rule.line, rule.source, rule.id):
            bound, found = _rule(name, rule, mapping)
        rules.append(bound)
        doubts += ((rule, doubt) for doubt in dict.fromkeys(found))
    fields = _fields(name, definition.schema, mapping) if definition.schema else ()
    checks = (*fields, *rules)
    plan = Plan(checks)
    doubts += stale_reads(plan)
    for table, columns in plan.columns.items():
        for column in columns:
            if "\n" in column.name or "\r" in column.name:
                raise RuleSetError(
                    f"triggers cannot read the column {column.name!r} of {table.label}, whose name "
                    "has a line end"
                )
    return Binding(checks, tuple(mapping.used), mapping.pins, tuple(doubts), catalog.server_version)


def _rule(ruleset: str, rule: Rule, mapping: Mapping) -> tuple[BoundRule, list[Doubt]]:
    table = mapping.table(rule.root.local or "*")
    target = _target(rule, table, mapping)
    verdict, message = (PathBinder(mapping, table, target, rule.on) for _ in range(2))
    operations = Operations(partial(Calls, mapping, table.owner, invariant=not rule.on))
    typer = Typer(operations, target)

    def typed(written: Expr) -> Expr:
        expr = verdict.bind(written, value=not rule.asserts)
        tables = {table, *(hops[-1].table for hops in verdict.reads if hops)}
        operations.doubts += surprises(expr, {c.name for each in tables for c in each.columns})
        if rule.asserts or target is None:
            return typer.expression(expr)
        value = typer.expected(expr, corrects=rule.corrects)
        if rule.corrects and target.is_array and value.type and not value.type.is_array:
            raise RuleSetError(f'"{target.name}" is an array, and the value is not')
        return value.expr

    def shown(part: str | Expr) -> str | Expr:
        return part if isinstance(part, str) else typer.expression(message.bind(part, value=True))

    instances = tuple(Instance(typed(i.expr), tuple(map(shown, i.message))) for i in rule.instances)
    exprs = (part for i in instances for part in (i.expr, *i.message) if isinstance(part, Expr))
    recipes = (part.recipe for expr in exprs for part in walk(expr) if isinstance(part, SqlCall))
    calls = tuple(dict.fromkeys(routine for recipe in recipes for routine in recipe.routines))
    mapping.pins.routines.update(routine.identity for routine in calls)
    if target:
        verdict.read((), [target])
    if not rule.on and (len(verdict.reads) > 1 or rule.deferred):
        if not table.identity:
            raise RuleSetError(
                f"{table.label} has no key, which a rule needs to be deferred or to read relatives",
                hint=(
                    "Add a primary key, or a unique index on NOT NULL columns;"
                    " not a deferrable one."
                ),
            )
        # A row that changes its key must be judged again under the new one.
        verdict.read((), table.identity)
    step = Step("attribute", ColumnTest(target)) if target else None
    bound = replace(rule, target=step, instances=instances)
    check = BoundRule(
        ruleset, bound, table, target, verdict.reads, message.reads, calls, text=show_rule(rule)
    )
    if check.volatile and any(_repeats_a_call(each.expr) for each in rule.instances):
        cause = "BETWEEN, CASE a WHEN and the like may compute a VOLATILE operand more than once"
        operations.doubts.append(Doubt(cause, "Write some $v in f() satisfies ..., or a function."))
    return check, operations.doubts


def _repeats_a_call(expr: Expr) -> bool:
    calls = [id(part) for part in walk(expr) if isinstance(part, Sql)]
    return len(set(calls)) < len(calls)


def _target(rule: Rule, table: Table, mapping: Mapping) -> Column | None:
    step = rule.target
    if step is None:
        return None
    if not (isinstance(step, Step) and isinstance(step.test, NameTest)) or step.predicates:
        raise RuleSetError(f"on a table, the target must be a column of {table.label}")
    column = mapping.column(table, step.test.local or "*")
    if rule.corrects and column.generated:
        raise RuleSetError(f'"{column.name}" is a generated column, which a rule cannot correct')
    return column


def _fields(ruleset: str, schema: Schema, mapping: Mapping) -> Iterator[BoundField]:
    """The column types of the tables that rules name, and of those that an element is named for."""
    used = list(mapping.used)
    top_level = set(schema.element_names(global_only=True))
    for element in schema.element_names(global_only=False):
        tables = [table for table in used if mapping.answers_to(table, element)]
        if not tables and element in top_level:
            tables = list(filter(None, [mapping.optional_table(element)]))
        for table in tables:
            for field in schema.fields(element):
                name = f"xsd:{element}/{field.name}"
                with located(field.line, rule=name):
                    column = mapping.column(table, field.name)
                    if constraints(field.type, column.type.kind) or field.required:
                        yield BoundField(ruleset, name, table, column, field.type, field.required)
