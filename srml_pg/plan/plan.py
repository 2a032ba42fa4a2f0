"""The checks that are enforced together, and the order of their corrections."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from srml_pg.engine.corrections import in_dependency_order
from srml_pg.expressions import tree
from srml_pg.plan.checks import BoundRule, Check, ColumnTest, Hop, Walk
from srml_pg.plan.tables import Column, Table


@dataclass(frozen=True, eq=False)
class Plan:
    """Checks from one or more rule sets. A check's place in `checks` is its number and rank."""

    checks: tuple[Check, ...]
    warns: bool = False
    logged: tuple[str, ...] = ()
    """The rule sets whose corrections are logged."""

    @cached_property
    def tables(self) -> tuple[Table, ...]:
        """The tables whose changes can alter a verdict."""
        found = {c.table_at(walk): None for c in self.checks for walk in c.reads}
        return tuple(sorted(found, key=lambda table: (table.schema, table.name)))

    def number(self, check: Check) -> int:
        return self.checks.index(check)

    def checks_on(self, table: Table) -> list[Check]:
        return [check for check in self.checks if check.table == table]

    def readers(self, table: Table) -> list[Check]:
        """The checks that read `table`, as their own or as a relative."""
        return list(self._readers.get(table, ()))

    @cached_property
    def _readers(self) -> dict[Table, dict[Check, None]]:
        found: dict[Table, dict[Check, None]] = {}
        for check in self.checks:
            for walk in check.reads:
                found.setdefault(check.table_at(walk), {})[check] = None
        return found

    def is_linked(self, table: Table) -> bool:
        """Whether some rule reads `table` together with other rows."""
        return not all(check.local for check in self.readers(table))

    @cached_property
    def columns(self) -> dict[Table, tuple[Column, ...]]:
        """For each table, the columns of its rows in a mini-DOM."""
        found: dict[Table, set[Column]] = {}
        for check in self.checks:
            for walk, columns in (*check.reads.items(), *check.message_reads.items()):
                table = check.table_at(walk)
                keys = (*map(table.column, table.key), *table.identity)
                found.setdefault(table, set()).update(columns, keys)
        return {table: by_name(columns) for table, columns in found.items()}

    @cached_property
    def corrections(self) -> tuple[BoundRule, ...]:
        """The correcting rules, each after those whose targets it reads."""
        rules = [c for c in self.checks if isinstance(c, BoundRule) and c.corrects]
        return tuple(in_dependency_order(rules, lambda a, b: a is not b and b in self.writers(a)))

    def cycle_of(self, rule: BoundRule) -> list[BoundRule]:
        """`rule`, and the corrections that both feed it and are fed by it."""
        feeding = self._feeding
        return [o for o in self.corrections if o in feeding[rule] and rule in feeding[o]]

    def feeding(self, reader: Check) -> list[BoundRule]:
        """The corrections that `reader` reads from at any remove, itself included if it is one."""
        found = {rule for writer in self.writers(reader) for rule in self._feeding[writer]}
        return [rule for rule in self.corrections if rule in found]

    def sources_in_table(self, rule: BoundRule) -> list[BoundRule]:
        """The other corrections by UPDATE of its table that are stored before `rule` is computed.

        For most rules there are none: a value from stale inputs is computed again as they change.
        """
        if not goes_on_from_target(rule):
            return []
        own = (r for r in self.feeding(rule) if r.table == rule.table and by_update(r))
        return [source for source in own if rule not in self._feeding[source]]

    def totals_in_relatives(self, reader: Check) -> list[BoundRule]:
        """The corrections by UPDATE on which what `reader` reads of other rows depends."""
        read = {
            (reader.table_at(walk), name)
            for walk, columns in reader.reads.items()
            if walk
            for column in columns
            for name in (column.name, *column.inputs)
        }
        writers = (w for w in self.writers(reader) if w.target and (w.table, w.target.name) in read)
        found = {rule for writer in writers for rule in self._feeding[writer]}
        return [rule for rule in self.corrections if rule in found and by_update(rule)]

    def writers(self, reader: Check) -> list[BoundRule]:
        """The corrections whose targets `reader` reads."""
        return self._writers[reader]

    @cached_property
    def _writers(self) -> dict[Check, list[BoundRule]]:
        rules: dict[tuple[Table, str], list[BoundRule]] = {}
        for rule in self.checks:
            if isinstance(rule, BoundRule) and rule.corrects and rule.target:
                rules.setdefault((rule.table, rule.target.name), []).append(rule)
        return {
            check: [
                rule
                for walk, columns in check.reads.items()
                for column in by_name(columns)
                for name in (column.name, *column.inputs)
                for rule in rules.get((check.table_at(walk), name), ())
            ]
            for check in self.checks
        }

    @cached_property
    def _feeding(self) -> dict[BoundRule, set[BoundRule]]:
        """For each correction, itself and those that it reads from at any remove."""
        feeding = {rule: {rule} for rule in self.corrections}
        for rule, found in feeding.items():
            pending = [rule]
            while pending:
                new = set(self.writers(pending.pop())) - found
                found |= new
                pending += new
        return feeding


def by_name(columns: Iterable[Column]) -> tuple[Column, ...]:
    return tuple(sorted(columns, key=lambda column: column.name))


def by_linked_tables(checks: Iterable[Check]) -> list[tuple[Check, ...]]:
    """The checks in groups that have no table in common."""
    listed = list(checks)
    groups: dict[Table, set[Table]] = {}
    for check in listed:
        tables = (check.table_at(walk) for walk in check.reads)
        joined = set().union(*(groups.get(table, {table}) for table in tables))
        groups |= dict.fromkeys(joined, joined)
    found: dict[int, list[Check]] = {}
    for check in listed:
        found.setdefault(id(groups[check.table]), []).append(check)
    return list(map(tuple, found.values()))


def by_update(check: Check) -> bool:
    """Whether it corrects rows that are already stored, when their relatives change."""
    return check.corrects and not check.local and not check.on


def first_hops(check: Check) -> list[Hop]:
    """The links that a check follows out of its own row."""
    return [walk[0] for walk in check.reads if len(walk) == 1]


def leads_on(check: Check, walk: Walk) -> bool:
    """Whether an invariant reads further rows by way of those at the end of `walk`."""
    return not check.on and (walk[-1].recursive or any(w[:-1] == walk for w in check.reads))


def sibling_walks(check: Check) -> list[Walk]:
    """The walks by which a check comes back to rows of its own table."""
    return [walk for walk in check.reads if walk and walk[-1].table == check.table]


def sibling_keys(check: Check) -> set[Column]:
    """The columns of its row that decide which other rows of its table a check reads."""
    return {column for walk in sibling_walks(check) for column in walk[0].near}


def walks_to(reader: Check, writer: BoundRule) -> Iterator[Walk]:
    """The walks at whose end `reader` reads what `writer` corrects."""
    for walk, columns in reader.reads.items():
        if reader.table_at(walk) == writer.table and writer.target in columns:
            yield walk


def goes_on_from_target(rule: BoundRule) -> bool:
    """Whether its value can depend on the present one, so that a wrong step is never undone."""

    def reads(expr: tree.Expr) -> bool:
        match expr:
            case tree.Step(test=Hop()) | tree.Path(tree.Step(test=Hop()) | tree.Path(), _):
                return False  # It leads to other rows.
            case tree.Step(test=ColumnTest(column)):
                return column == rule.target
        return isinstance(expr, tree.Target) or any(map(reads, tree.operands(expr)))

    def comes_back(expr: tree.Expr) -> bool:
        """A predicate on other rows can still name the rule's own."""
        match expr:
            case tree.Path(tree.Call("current"), step):
                return reads(step)
        return isinstance(expr, tree.Target)

    exprs = [instance.expr for instance in rule.rule.instances]
    return any(reads(expr) or any(map(comes_back, tree.walk(expr))) for expr in exprs)


def rereads_target(rule: BoundRule) -> bool:
    """Whether a correction could change its own result. Keeping the present value cannot."""

    def is_target(expr: tree.Expr) -> bool:
        return isinstance(expr, tree.Target) or expr == rule.rule.target

    def reads(expr: tree.Expr) -> bool:
        match expr:
            case tree.Path(tree.Variable(tree.OLD), tree.Step(test=ColumnTest())):
                return False
            case tree.Step(test=ColumnTest(column)) if column == rule.target or column.generated:
                return True
        return isinstance(expr, tree.Target) or any(map(reads, tree.operands(expr)))

    def computes_from(expr: tree.Expr) -> bool:
        if isinstance(expr, tree.If):
            return (
                reads(expr.condition) or computes_from(expr.then) or computes_from(expr.otherwise)
            )
        return not is_target(expr) and reads(expr)

    instances = rule.rule.instances
    several = len(instances) > 1 and not rule.rule.match_any
    # A new value in a link's column leads the rule to other relatives.
    relinks = any(rule.target in walk[0].near for walk in rule.reads if walk)
    return several or relinks or any(computes_from(instance.expr) for instance in instances)
