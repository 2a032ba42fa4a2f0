"""Step 1: correcting the written row in NEW, so that it is stored right and RETURNING shows it.

No invariant relies on this: a correction that is missed or out of date is made again, or refused,
after the statement. A stamp is computed here once, under the locks on what it reads. So is, for a
new row, any correction whose result a rule on insert is about to use.
"""

from __future__ import annotations

from srml_pg.engine.corrections import MAX_PASSES
from srml_pg.plan.checks import BoundRule, Hop
from srml_pg.plan.plan import by_name, first_hops, rereads_target, sibling_walks
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Column, Table
from srml_pg.sqlgen.logic import FALSE, NULL, all_of, any_of
from srml_pg.sqlgen.qualifier import path_independent
from srml_pg.triggers import (
    cascades,
    corrections,
    locks,
    log,
    queue,
    readers,
    schema_guard,
    stamps,
    verdicts,
)
from srml_pg.triggers.keys import same_key
from srml_pg.triggers.objects import AS_OWNER, BY_INDEX
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.relatives import (
    is_used_at_once,
    lacks_its_parent,
    lacks_parent,
    open_tables,
    postponed,
)
from srml_pg.triggers.rule_functions import Calls, needs_no_settings, reads_siblings
from srml_pg.triggers.unit import Unit
from srml_pg.triggers.written_rows import in_force

_UPDATING = "(TG_OP OPERATOR(pg_catalog.=) 'UPDATE')"


def add_trigger(unit: Unit, table: Table) -> None:
    rules = [rule for rule in unit.plan.corrections if rule.table == table]
    if rules:
        writer = _Corrector(unit, table, rules)
        note = f"Corrects each row written to {table.label}"
        function = unit.objects.step(
            table, "before", "() RETURNS trigger", note, writer.write, options=writer.options
        )
        on = (table.schema, table.name)
        timing = "BEFORE INSERT OR UPDATE" + " OR DELETE" * writer.may_move
        if all(_has_no_inputs(rule) for rule in rules):
            # Our own UPDATE would find nothing to do here, and a condition costs less than a call.
            outermost = "FOR EACH ROW WHEN (pg_catalog.pg_trigger_depth() = 0)"
            unit.objects.trigger(on, "before_update", "BEFORE UPDATE", outermost, f"{function}()")
            timing = "BEFORE INSERT"
        unit.objects.trigger(
            on, "before", timing, unit.objects.for_each_row(table), f"{function}()"
        )


def _referred(rule: BoundRule) -> set[Column]:
    """The columns of its row to which the foreign keys of its children refer."""
    return {c for hop in first_hops(rule) if not hop.up and hop.link.constraint for c in hop.near}


def _inputs(rule: BoundRule) -> set[Column]:
    """The other columns of its row from which it is computed."""
    names = (name for c in rule.reads[()] for name in (c.inputs if c.generated else [c.name]))
    return {c for c in map(rule.table.column, names) if c != rule.target} - _referred(rule)


def _may_number(rule: BoundRule) -> bool:
    """Whether it reads rows of its own table other than those below its row in a tree."""
    return any(hop.up or hop.link.by_value for walk in sibling_walks(rule) for hop in walk)


def _has_no_inputs(rule: BoundRule) -> bool:
    return not (rule.on or rule.local or _inputs(rule))


class _Corrector:
    def __init__(self, unit: Unit, table: Table, rules: list[BoundRule]) -> None:
        self._unit = unit
        self._table = table
        self._rules = rules
        self._repeats = any(
            rereads_target(rule) or not set(rules[at + 1 :]).isdisjoint(unit.plan.writers(rule))
            for at, rule in enumerate(rules)
            if not rule.on
        )
        self.may_move = table.kind == "p" and any("insert" in rule.on for rule in rules)
        # A SET clause costs a fifth of a bulk insert. Rules that only compute on the row can do
        # without it, by having every name qualified. Everyone may name the extension's functions,
        # but a script's are in a schema that a writer through a view may be unable to use.
        has_more_to_do = (
            self._repeats or self.may_move or cascades.corrected_keys(unit, table, rules)
        )
        self._bare = not has_more_to_do and all(map(self._only_computes, rules))
        self.options: tuple[str, ...] = (*AS_OWNER, BY_INDEX)
        if self._bare:
            self.options = () if unit.form.evaluator else ("SECURITY DEFINER",)

    def write(self, body: Body) -> None:
        unit, self._body = self._unit, body
        schema_guard.check(unit, body, self._table, own_row=self._bare)
        if self.may_move:
            stamps.notice_move(unit, body, self._table)
        with cascades.kept(unit, body, self._table, self._rules):
            self._until_settled()
        if self.may_move:
            stamps.announce_move(unit, body, self._table)
        body.add("RETURN NEW;")

    def _until_settled(self) -> None:
        unit, body = self._unit, self._body
        if self._repeats:
            body.declare("restless", "int4[]")
            with body.block(f"FOR pass IN 1..{MAX_PASSES} LOOP", "END LOOP;"):
                body.add("restless := NULL;")
                self._one_pass()
                body.add("EXIT WHEN restless IS NULL;")
            for rule in self._rules:
                with body.when(f"{unit.plan.number(rule)} = ANY (restless)"):
                    corrections.give_up(unit, body, unit.plan.cycle_of(rule))
        else:
            self._one_pass()

    def _only_computes(self, rule: BoundRule) -> bool:
        unit = self._unit
        return (
            needs_no_settings(unit, rule)
            and not log.is_logged(unit, rule)
            and not (rule.target and rule.target.domain and not unit.form.evaluator)
            and not any(column.generated for column in rule.reads[()])
            and (not rule.on or verdicts.is_repeatable(unit, rule))
        )

    def _sql(self, expression: str) -> str:
        return path_independent(expression) if self._bare else expression

    def _one_pass(self) -> None:
        for rule in self._rules:
            with self._body.when(self._applies(rule)):
                row = self._with_generated(rule)
                if not rule.local:
                    self._lock(rule, row)
                if "update" in rule.on and _referred(rule):
                    stamps.refuse_new_key(self._unit, self._body, rule, row, _referred(rule))
                free = self._is_free(rule, row)
                if rule in postponed(self._unit.plan, self._table):
                    self._body.add(
                        f"{self._body.declare('spared', 'bool')} :="
                        f" {self._spared(rule, row, free)};"
                    )
                    free = "NOT spared" if rule.on else free
                with self._body.when(free and f"{self._is_empty(rule, row)} OR {free}"):
                    self._correct(rule, row)
                if rule in postponed(self._unit.plan, self._table):
                    with self._body.when("spared"):
                        stamps.postpone(self._unit, self._body, rule, self._with_generated(rule))

    def _spared(self, rule: BoundRule, row: str, free: str | None) -> str:
        """The condition that the row must be queued, because its value is not computed for good."""
        lacking = lacks_its_parent(rule, row) or FALSE
        if rule.on:
            return lacking
        if free and is_used_at_once(self._unit.plan, rule):
            lacking += f" OR NOT ({self._is_empty(rule, row)} OR {free})"
        new = "TG_OP = 'INSERT'" + " AND NOT moved" * self.may_move
        return f"{new} AND {in_force(self._unit, self._table)} AND ({lacking})"

    def _is_empty(self, rule: BoundRule, row: str) -> str:
        """The condition that the writer has given the target no value."""
        target = rule.target
        assert target
        empty = f"NEW.{target.sql} IS NOT DISTINCT FROM NULL"
        if target.default and not target.opaque and is_used_at_once(self._unit.plan, rule):
            default = f"NEW.{target.sql}::{target.base} = ({target.default})::{target.base}"
            lacking = lacks_parent(rule, row, lambda link: True) or FALSE
            empty += f" OR TG_OP = 'INSERT' AND {default} AND NOT {lacking}"
        return empty

    def _applies(self, rule: BoundRule) -> str | None:
        unit = self._unit
        if rule.on:
            inserting = f"NOT {_UPDATING}" + " AND NOT moved" * self.may_move
            tests = {"insert": f"({inserting})", "update": _UPDATING}
            event = any_of(*(test for name, test in tests.items() if name in rule.on))
            return all_of(
                event, "pass = 1" if self._repeats else "true", in_force(unit, self._table)
            )
        if rule.local:
            return None
        assert rule.target
        # Inside a trigger, a new target alone is nearly always our own UPDATE, already computed.
        changed = f"(pg_trigger_depth() = 1 AND {unit.differ([rule.target], 'NEW', 'OLD')})"
        if inputs := _inputs(rule):
            changed = f"({unit.differ(inputs, 'NEW', 'OLD')} OR {changed})"
        if referred := _referred(rule):  # The children of a new key have not followed it yet.
            changed += f" AND NOT {unit.differ(referred, 'NEW', 'OLD')}"
        return f"TG_OP = 'INSERT' OR {changed}"

    def _with_generated(self, rule: BoundRule) -> str:
        """The alias of the row. PostgreSQL fills generated columns only after this trigger."""
        unit, body, table = self._unit, self._body, self._table
        read = (
            c
            for walk, columns in rule.reads.items()
            if rule.table_at(walk) == table
            for c in columns
        )
        generated = by_name({column for column in read if column.generated})
        if not generated:
            return "NEW"
        body.add(f"{body.declare('completed', unit.row_type(table))} := {unit.row(table, 'NEW')};")
        for column in generated:
            # Dynamic, so that its bare column names cannot be taken for our variables.
            query = literal(f"SELECT {column.generated} FROM (SELECT ($1).*) AS r")
            body.add(f"EXECUTE {query} INTO completed.{column.sql} USING NEW;")
        return "completed"

    def _lock(self, rule: BoundRule, row: str) -> None:
        unit, body, table = self._unit, self._body, self._table
        assert rule.target
        # Any index will do, since `unique_keys` leaves out a deferrable one.
        if rule.on or (_may_number(rule) and any(rule.target.name in i for i in table.indexes)):
            # A stamp is not computed again. And two writers must not give their rows the same
            # number, which the unique index would refuse before any correction could follow.
            self._lock_reads(rule, row, is_new=rule.on == {"insert"})
            return
        if is_used_at_once(unit.plan, rule):
            with body.when("TG_OP = 'INSERT'"):
                self._lock_reads(rule, row, is_new=True)
        for kept in unit.translations[rule].kept:
            # The writer may know better than the total, if triggers were bypassed.
            with body.when(f"TG_OP = 'UPDATE' AND {unit.differ([rule.target], 'NEW', 'OLD')}"):
                keys = readers.of_row(row, body)(
                    kept.columns, unit.key_type(kept.lock.table, kept.lock.key)
                )
                locks.recount(unit, body, kept.lock, keys)

    def _lock_reads(self, rule: BoundRule, row: str, *, is_new: bool) -> None:
        unit, body, table = self._unit, self._body, self._table
        spread, rows = readers.Spread(unit, body), readers.of_row(row, body)
        for hop in first_hops(rule) if rule.on or is_new else ():
            shared = hop.link.firm and not unit.locks.of(hop.link).exclusive
            if hop.up and shared and hop.table.owner == table.owner:
                # The foreign key takes this lock too, but after the parent has been read.
                # Another owner's table may not be ours to lock.
                parent = f"{hop.table.sql} AS t WHERE {hop.matches(row, 't')}"
                body.add(f"PERFORM FROM {parent} FOR KEY SHARE;")
        spread.read(rule, rows)
        if "update" in rule.on:
            spread.read(rule, readers.of_row("OLD", body))
        # A new row will take the lock on each of its parents, and on each total that it is in.
        for lock in unit.locks.in_order:
            for link in lock.links:
                needed = lock.exclusive or (is_new and not link.by_value)
                if needed and link.child == table and Hop(link, up=True) not in first_hops(rule):
                    spread.also(Hop(link, up=True), rows, if_earlier=is_new)
        spread.finish()

    def _is_unique(self, rule: BoundRule) -> bool:
        assert rule.target
        return reads_siblings(rule) and any(rule.target.name in k for k in self._table.unique_keys)

    def _is_free(self, rule: BoundRule, row: str) -> str | None:
        """The condition that an invariant may overwrite a value that the writer gave.

        This trigger sees a half-written statement. So it spares that value if the row's parent has
        yet to come, if its children are being written, or if later rows are among its relatives.
        """
        table, target = self._table, rule.target
        assert target
        if rule.on:
            return None
        lacking = lacks_parent(rule, row, lambda link: True)
        tests = [f"NOT {lacking}"] if lacking else []
        children = {w[-1].table for w in rule.reads if w and not w[-1].up} - {table}
        if children:
            tests.append(f"NOT {queue.is_under_way(self._unit, children)}")
        if reads_siblings(rule):
            others = (c for walk, c in rule.reads.items() if walk and walk[-1].table == table)
            if any(target in columns for columns in others) and not any(
                h.up and h.table == table for h in first_hops(rule)
            ):
                return FALSE
            default = f"({target.default or 'NULL'})::{target.base}"
            given = f"CASE WHEN {_UPDATING} THEN OLD.{target.sql}::{target.base} ELSE {default} END"
            untouched = (
                FALSE
                if target.opaque
                else f"NEW.{target.sql}::{target.base} IS NOT DISTINCT FROM {given}"
            )
            if self._is_unique(rule):
                untouched = f"(NOT {_UPDATING} AND {untouched}) OR {self._is_taken(rule)}"
            if not all(hop.up for walk in rule.reads for hop in walk):
                tests.append(f"({untouched})")
        return " AND ".join(tests) or None

    def _is_taken(self, rule: BoundRule) -> str:
        """The condition that a unique index would refuse the row as it is."""
        assert rule.target
        table = self._table

        def same(names: tuple[str, ...], row: str) -> str:
            return same_key(map(table.column, names), "t", row)

        itself = same(tuple(column.name for column in table.identity), "OLD")
        return " OR ".join(
            f"EXISTS (SELECT FROM {table.sql} AS t WHERE {same(key, 'NEW')} AND ({itself}) IS NOT"
            " TRUE)"
            for key in table.unique_keys
            if rule.target.name in key
        )

    def _correct(self, rule: BoundRule, row: str) -> None:
        unit, body, target = self._unit, self._body, rule.target
        assert target
        final = bool(rule.on) and not verdicts.is_repeatable(unit, rule)
        open_tables(body, unit.verdicts.slow.keys() & {rule})
        needed, value, unsure, cause = self._computed(rule, row, final)
        if rule not in unit.verdicts.slow:
            with body.when(self._sql(needed)):
                self._assign(rule, value)
        if unsure:
            body.declare("answer", "pg_catalog.text[]")
            with body.when(self._sql(unsure)):
                asked = corrections.ask_python(unit, rule, row, "OLD" if rule.on else None, "OLD")
                body.add(f"answer := {self._sql(asked)};")
                with body.when("pg_catalog.cardinality(answer) OPERATOR(pg_catalog.=) 1"):
                    self._assign(rule, f"answer[1]::{target.base}")
                if final:
                    body.add("cause := answer[2];")
        if final and (unsure or cause != NULL):
            early = lacks_its_parent(rule, row)
            with body.when("cause IS NOT NULL" + " AND NOT spared" * bool(early)):
                stamps.refuse(unit, body, rule, row)

    def _computed(self, rule: BoundRule, row: str, final: bool) -> tuple[str, str, str | None, str]:
        """SQL for whether to correct the row, to what, whether to ask Python, and for a stamp that
        is not judged again, why it cannot be computed."""
        unit, body, table = self._unit, self._body, self._table
        assert rule.target

        def computed(new: str, old: str) -> tuple[Calls, list[str]]:
            # A running total lacks changes whose trigger is still to fire.
            kept = not is_used_at_once(unit.plan, rule)
            calls = Calls(unit, new, old if rule.on else None, kept=kept, replaced=old)
            calls.has_old = _UPDATING
            sql, cause = calls.correction(rule), NULL
            if final and rule not in unit.verdicts.slow:
                cause = calls.cause(rule)
            return calls, [sql.needed, sql.value, sql.unsure or FALSE, cause]

        calls, (needed, value, unsure, cause) = computed(row, "OLD")
        if final:
            body.declare("cause", "text")
        if calls.joins:
            calls, (needed, value, unsure, cause) = computed("r", "o")
            variable, value, stored = corrections.selected_into(body, rule.target, value)
            into = {body.declare("needed", "bool"): needed, variable: value}
            if unsure != FALSE:
                into[body.declare("unsure", "bool")] = unsure
            if final:
                into["cause"] = cause
            source = f"{unit.row_source(table, row)} AS r"
            if rule.on or reads_siblings(rule):
                source += f" CROSS JOIN {unit.row_source(table, 'OLD')} AS o"
            listed = ", ".join(into.values())
            body.add(f"SELECT {listed} INTO {', '.join(into)} FROM {source}{calls.joins};")
            needed, value, unsure = "needed", stored, "unsure" if "unsure" in into else FALSE
        elif final:
            # These are read now, because the assignment changes the row that they are about.
            body.add(f"cause := {cause};")
        if unsure not in (FALSE, "unsure", "true") and rereads_target(rule):
            unsure_now = body.declare("unsure", "bool")
            body.add(f"{unsure_now} := {unsure};")
            unsure = unsure_now
        return needed, value, None if unsure == FALSE else unsure, cause

    def _assign(self, rule: BoundRule, value: str) -> None:
        unit, body = self._unit, self._body
        assert rule.target
        if log.is_logged(unit, rule):
            log.note(unit, body, rule, "NEW", f"({value})", "", deeper=0)
        body.add(f"NEW.{rule.target.sql} := {self._sql(value)};")
        if self._repeats:
            body.add(f"restless := restless || {unit.plan.number(rule)};")
