"""Binds a rule set to a database's tables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from srml_pg.engine.facets import constraints
from srml_pg.errors import RuleSetError
from srml_pg.expressions.tree import Expr, NameTest, Step
from srml_pg.plan.catalog import Catalog
from srml_pg.plan.checks import BoundField, BoundRule, Check, ColumnTest
from srml_pg.plan.name_resolver import Mapping, located
from srml_pg.plan.path_binder import PathBinder
from srml_pg.plan.plan import Plan
from srml_pg.plan.resolved_names import Pins
from srml_pg.plan.tables import Column, Table
from srml_pg.plan.type_checks import vet
from srml_pg.rules.model import Definition, Instance, Rule
from srml_pg.xsd.schema import Schema


@dataclass(frozen=True)
class Binding:
    checks: tuple[Check, ...]
    """The XSD's types, then the rules in file order: the order of violations."""
    tables: tuple[Table, ...]
    pins: Pins


def bind(
    name: str,
    definition: Definition,
    catalog: Catalog,
    search_path: Sequence[str],
    earlier: Pins | None = None,
) -> Binding:
    """Resolves every name, or raises RuleSetError for the first that cannot be enforced."""
    mapping = Mapping(definition, catalog, search_path, earlier or Pins())
    rules = []
    for rule in definition.rules:
        with located(rule.line, rule.source, rule.id):
            rules.append(_rule(name, rule, mapping))
    fields = _fields(name, definition.schema, mapping) if definition.schema else ()
    checks = (*fields, *rules)
    for table, columns in Plan(checks).columns.items():
        for column in columns:
            if "\n" in column.name or "\r" in column.name:
                raise RuleSetError(
                    f"triggers cannot read the column {column.name!r} of {table.label}, whose name "
                    "has a line end"
                )
    return Binding(checks, tuple(mapping.used), mapping.pins)


def _rule(ruleset: str, rule: Rule, mapping: Mapping) -> BoundRule:
    table = mapping.table(rule.root.local or "*")
    target = _target(rule, table, mapping)
    verdict, message = PathBinder(mapping, table, target), PathBinder(mapping, table, target)
    instances = tuple(
        Instance(
            verdict.bind(instance.expr, value=not rule.asserts),
            tuple(
                message.bind(part, value=True) if isinstance(part, Expr) else part
                for part in instance.message
            ),
        )
        for instance in rule.instances
    )
    for instance in instances:
        vet(instance.expr, target)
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
    return BoundRule(ruleset, bound, table, target, verdict.reads, message.reads)


def _target(rule: Rule, table: Table, mapping: Mapping) -> Column | None:
    step = rule.target
    if step is None:
        return None
    if not (isinstance(step, Step) and isinstance(step.test, NameTest)) or step.predicates:
        raise RuleSetError(f"on a table, the target must be a column of {table.label}")
    column = mapping.column(table, step.test.local or "*")
    if rule.corrects and (column.generated or column.is_array):
        what = "a generated column" if column.generated else "an array"
        raise RuleSetError(f'"{column.name}" is {what}, which a rule cannot correct')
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
