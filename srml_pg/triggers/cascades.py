"""The other steps count on a firm foreign key to leave no row without its parent. A cascade that
updates rows opens two gaps in that, which are closed here."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from srml_pg.plan.checks import BoundRule, Link
from srml_pg.plan.quoting import identifier, literal, regclass
from srml_pg.plan.tables import ForeignKey, Table
from srml_pg.triggers.changes import TRANSITIONS, Changes
from srml_pg.triggers.keys import Keys, has_key, same_key
from srml_pg.triggers.locks import call
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit


def corrected_keys(table: Table, rules: Iterable[BoundRule]) -> list[ForeignKey]:
    """The foreign keys to which `rules` may write on update."""
    targets = {r.target.name for r in rules if r.target and (not r.on or "update" in r.on)}
    return [key for key in table.foreign_keys if key.updates and targets & set(key.columns)]


@contextmanager
def kept(unit: Unit, body: Body, table: Table, rules: Iterable[BoundRule]) -> Iterator[None]:
    """Keeps the corrections of NEW from undoing a cascade, which is an update from inside a
    trigger. PostgreSQL does not check a key that an update leaves as it was."""
    changed = {}
    for key in corrected_keys(table, rules):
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


def require_parents(unit: Unit, body: Body, changes: Changes) -> None:
    """Checks the firm keys of new rows. If a cascade has updated such a row meanwhile, PostgreSQL
    checks them only after this trigger. An update's own trigger waits for that, except where the
    statement names a partition."""
    table = changes.table
    links = [k for lock in unit.locks.in_order for k in lock.links if k.firm and k.child == table]
    if unit.plan.warns or not links:
        return
    # A script must also be right under a key that is added later.
    own = literal(regclass(table.schema, table.name))
    may_cascade = f"{unit.form.helper('is_updated_by_cascades')}({own})"
    if unit.form.on_shards:
        may_cascade = str(any(key.updates for key in table.foreign_keys)).lower()
    for event in ("insert", "update") if table.kind == "p" else ("insert",):
        for link in links if event in changes.events else ():
            tests = [may_cascade, changes.during([event])]
            # A cascade's own update must pass: another may still be on its way to the same row.
            if event == "update" and changes.events is TRANSITIONS:
                tests.append(f"TG_RELID <> {own}::regclass")
            elif event == "update":
                tests.append(unit.differ(link.child_key, "NEW", "OLD"))
            key = unit.key_type(link.parent, link.parent_key).of("r", link.child_key)
            rows = f"{changes.events[event].new} AS r WHERE {has_key('r', link.child_key)}"
            with body.when_still(" AND ".join(filter(None, tests))):
                call(body, f"{_checker(unit, link)}(ARRAY(SELECT DISTINCT {key} FROM {rows}))")


def _checker(unit: Unit, link: Link) -> str:
    keys, parent, child = (
        Keys("keys", unit.key_type(link.parent, link.parent_key)),
        link.parent,
        link.child,
    )

    def write(body: Body) -> None:
        lock = " FOR KEY SHARE" * (
            parent.owner == child.owner
        )  # Another's may not be ours to lock.
        body.add(
            f"PERFORM FROM {keys.source} WHERE NOT EXISTS (SELECT FROM {parent.sql} AS t"
            f" WHERE {keys.type.match('t', link.parent_key)}{lock})\n  AND EXISTS (SELECT FROM"
            f" {child.sql} AS t WHERE {keys.type.match('t', link.child_key)} OFFSET 0);"
        )
        with body.when("FOUND"):
            message = literal(f"a row of {child.label} has no parent in {parent.label}")
            body.add(f"RAISE foreign_key_violation USING MESSAGE = {message};")
        body.add("RETURN true;")

    signature, note = f"(keys {keys.type.sql}[]) RETURNS bool", "Checks a foreign key in time"
    names = [column.name for column in (*link.child_key, *link.parent_key)]
    return unit.objects.step(child, "parents", signature, note, write, parent.label, names)
