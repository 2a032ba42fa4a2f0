"""Keeps a correction from undoing what a foreign key's cascade writes to a row.

PostgreSQL does not check a key that an update leaves as it was. So a correction that put the old
value back would commit a row whose parent has gone, and the other steps count on there being none.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from srml_pg.plan.checks import BoundRule
from srml_pg.plan.quoting import identifier, literal
from srml_pg.plan.tables import ForeignKey, Table
from srml_pg.triggers.keys import same_key
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit


def corrected_keys(unit: Unit, table: Table, rules: Iterable[BoundRule]) -> list[ForeignKey]:
    """The foreign keys to which `rules` may write on update. A script must also be right once a
    key has been replaced by one that has an action."""
    targets = {r.target.name for r in rules if r.target and (not r.on or "update" in r.on)}
    keys = (key for key in table.foreign_keys if key.enforced and targets & set(key.columns))
    return [key for key in keys if key.updates or not unit.form.evaluator]


@contextmanager
def kept(unit: Unit, body: Body, table: Table, rules: Iterable[BoundRule]) -> Iterator[None]:
    """For the corrections of NEW. A cascade is an update from inside a trigger."""
    changed = {}
    for key in corrected_keys(unit, table, rules):
        differs = unit.differ(map(table.column, key.columns), "NEW", "OLD")
        nested = f"TG_OP = 'UPDATE' AND pg_trigger_depth() > 1 AND {differs}"
        changed[key] = body.variable("relinked", f"bool := {nested}")
    yield
    for key, was_changed in changed.items():
        columns = tuple(map(table.column, key.columns))
        with body.when(f"{was_changed} AND {same_key(columns, 'NEW', 'OLD')}"):
            pairs = zip(key.parent_columns, columns, strict=True)
            same = " AND ".join(f"t.{identifier(p)} {c.equals} {c.of('NEW')}" for p, c in pairs)
            body.add(f"PERFORM FROM {'.'.join(map(identifier, key.parent))} AS t WHERE {same};")
            message = f"a rule keeps a row of {table.label} under a parent that has gone"
            with body.when("NOT FOUND"):
                body.add(
                    f"RAISE foreign_key_violation USING MESSAGE = {literal(message)},"
                    f" CONSTRAINT = {literal(key.name)};"
                )
