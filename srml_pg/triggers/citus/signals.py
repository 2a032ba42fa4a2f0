"""Passes on to the shard groups what Citus does not: TRUNCATE, suspensions and SET CONSTRAINTS.

An UPDATE reaches every shard, in the writer's transaction and in the backend that has its group,
and fires statement triggers even if it finds no row. So there is an empty table with a column for
each signal:

    TRUNCATE line  ->  UPDATE <signals> SET c1 = NULL  ->  on each shard, AFTER UPDATE OF c1

The writer sends it, not the owner, since Citus has other connections for each role. So all may
update that table, and the receiver checks their rights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from srml_pg.plan.distribution import Layout
from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Table
from srml_pg.triggers.citus.copies import head, rewritten
from srml_pg.triggers.objects import SAFE_PATH, Generated, digest
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit

_EACH = "FOR EACH STATEMENT"

_ONE_CONNECTION = "SET citus.multi_shard_modify_mode = sequential"
"""A second connection that had read a reference table would keep the first from truncating it."""


def add_signals(unit: Unit, layout: Layout) -> list[str]:
    """Returns what must be granted once the objects have been closed."""
    signals = _Signals(unit, layout)
    signals.redirect_truncate()
    signals.redirect_suspension()
    if any(check.deferred for check in unit.plan.checks):
        signals.add_set_immediate()
    if not signals.columns:
        return []
    declared = ", ".join(f"{column} bool" for column in signals.columns)
    create = f"CREATE TABLE {signals.table} (id int4 PRIMARY KEY, {declared})"
    unit.objects.add(Generated("TABLE", signals.name, create, "Sends signals to shards", "public"))
    return [f"GRANT SELECT, UPDATE ON {signals.table} TO PUBLIC"]


def table_name(unit: Unit, layout: Layout) -> str:
    return unit.objects.name(layout.anchor, "signals")


class _Signals:
    def __init__(self, unit: Unit, layout: Layout) -> None:
        self._unit = unit
        self._layout = layout
        self.name = table_name(unit, layout)
        self.table = unit.form.qualified(self.name)
        self.columns: list[str] = []

    def redirect_truncate(self) -> None:
        """Citus fires a TRUNCATE trigger once, on the table as a whole."""
        objects, tables = self._unit.objects, self._unit.plan.tables

        def send(body: Body) -> None:
            body.comment("A shard that has moved has this trigger too. And without propagation,")
            body.comment("Citus is only clearing what the table held before it was distributed.")
            whole = "NOT relation_is_a_known_shard(TG_RELID)"
            with body.when(f"{whole} AND current_setting('citus.enable_ddl_propagation')::bool"):
                body.add(f"PERFORM {objects.form.helper('require_layout')}();")
                update = f"'UPDATE %s SET %I = NULL', {literal(self.table)}, TG_ARGV[0]"
                body.add(f"EXECUTE format({update});")

        for trigger in [each for each in objects.triggers if each.timing.endswith("TRUNCATE")]:
            objects.triggers.remove(trigger)
            if " OR " in trigger.timing:
                # With TRUNCATE among its events, it would be kept off the shards.
                timing = trigger.timing.removesuffix(" OR TRUNCATE")
                create = trigger.create.replace(trigger.timing, timing, 1)
                objects.triggers.append(replace(trigger, timing=timing, create=create))
            on, column = (trigger.schema, trigger.table), self._column(trigger.call, trigger.on)
            self._on(column, "BEFORE", self._guard(next(t for t in tables if t.sql == trigger.on)))
            note = "Tells each shard group of a TRUNCATE"
            sender = self._function("signal", note, send, options=[_ONE_CONNECTION])
            timing = f"{trigger.timing.split()[0]} TRUNCATE"
            objects.trigger(on, "signal", timing, _EACH, f"{sender}('{column}')")

    def _guard(self, table: Table) -> str:
        """TRUNCATE's triggers count on its lock, which Citus has not yet taken on the shards.
        Nothing corrects a reference table, so there the lock on the whole table is enough."""

        def write(body: Body) -> None:
            label = literal(regclass(table.schema, table.name))
            with body.when(f"NOT has_table_privilege({label}, 'TRUNCATE')"):
                body.add(
                    "RAISE insufficient_privilege USING MESSAGE = 'only TRUNCATE writes here';"
                )
            if not self._layout.is_reference(table):
                body.add(f"LOCK TABLE {table.sql};")

        return self._function("truncating", "Admits TRUNCATE's signal", write, table.label) + "()"

    def redirect_suspension(self) -> None:
        """`suspend` and `resume` change a setting, which each backend has for itself."""
        form, objects = self._unit.form, self._unit.objects
        tables = dict.fromkeys(check.table for check in self._unit.plan.checks if check.on)
        names = (form.helpers + "suspend", form.helpers + "resume")
        for made in (made for made in objects.generated if made.name in names):
            here = replace(made, name=f"{made.name}_here")
            objects.add(rewritten(form, here, head(made), made.body or ""))

            def receive(body: Body, here: str = here.name) -> None:
                body.add(f"PERFORM {form.qualified(here)}(TG_ARGV[0]::regclass);")

            role, body = made.name.removeprefix(form.helpers), Body()
            for table in tables:
                label = literal(regclass(table.schema, table.name))
                with body.when(f"relation = {label}::regclass"):
                    if self._layout.is_reference(table):
                        cause = "'the rules of a reference table cannot be suspended'"
                        body.add(f"RAISE feature_not_supported USING MESSAGE = {cause};")
                    else:
                        call = f"{self._function(role, made.comment, receive)}({label})"
                        body.add(f"UPDATE {self.table} SET {self._column(call)} = NULL;")
            signature = f"(relation regclass) RETURNS void LANGUAGE plpgsql {SAFE_PATH}"
            objects.put(rewritten(form, made, signature, body.text()))

    def add_set_immediate(self) -> None:
        """Without it, a violation at the commit of one node reaches the client as XX000."""
        note = "SET CONSTRAINTS ALL IMMEDIATE, on the workers"
        receiver = self._function(
            "immediate", note, lambda b: b.add("SET CONSTRAINTS ALL IMMEDIATE;")
        )
        update = f"UPDATE {self.table} AS s SET {self._column(f'{receiver}()')} = NULL"
        type, body = self._layout.tables[self._layout.anchor].type, Body()
        if type:
            with body.when("tenant IS NOT NULL"):
                body.add(f"{update} WHERE s.tenant = tenant;\nRETURN;")
        body.add(f"{update};")
        signature = f"({f'tenant {type} DEFAULT NULL' if type else ''}) RETURNS void"
        name = self._unit.form.helpers + "set_immediate"
        # After a parallel UPDATE, Citus would refuse a later write to a reference table. And to
        # prevent deadlocks on rows, of which there are none, it would have callers take turns.
        options = [SAFE_PATH, _ONE_CONNECTION, "SET citus.enable_deadlock_prevention = off"]
        self._unit.objects.function(name, signature, options, body.text(), note, "public")

    def _column(self, call: str, *distinct: object) -> str:
        """A new signal, which has each shard make `call`."""
        self.columns.append(column := f"c_{digest(call, *distinct)}")
        self._on(column, "AFTER", call)
        return column

    def _on(self, column: str, when: str, call: str) -> None:
        on, role = (self._unit.form.schema, self.name), f"{when.lower()}_{column}"
        self._unit.objects.trigger(on, role, f"{when} UPDATE OF {column}", _EACH, call)

    def _function(
        self,
        role: str,
        note: str,
        write: Callable[[Body], None],
        *distinct: object,
        options: Sequence[str] = (),
    ) -> str:
        def whole(body: Body) -> None:
            write(body)
            body.add("RETURN NULL;")

        return self._unit.objects.step(
            self._layout.anchor,
            role,
            "() RETURNS trigger",
            note,
            whole,
            *distinct,
            options=[SAFE_PATH, *options],
        )
