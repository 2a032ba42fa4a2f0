"""Correcting the written row in NEW, so that it is stored right and RETURNING shows it.

Nothing here is relied on: a correction that is missed or out of date is made again, or refused,
after the statement. Nor is a row refused here, since ON CONFLICT may still skip it.
"""

from __future__ import annotations

from collections.abc import Iterable

from srml_pg.engine.corrections import MAX_PASSES
from srml_pg.plan.checks import BoundRule
from srml_pg.plan.plan import by_name, rereads_target
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Column, Table
from srml_pg.sqlgen.qualifier import pinned
from srml_pg.triggers import fixing, logbook, reach
from srml_pg.triggers.objects import AS_OWNER, BY_INDEX, Objects
from srml_pg.triggers.rows import Code, Rows, select_list

_MOVING = "'srml.moving_row'"


def correct_new(objects: Objects, table: Table) -> None:
    rules = [rule for rule in objects.plan.corrections if rule.table == table]
    if not rules or objects.plan.warns:
        return
    writer = _Corrector(objects, table, rules)
    name = objects.name(table, "correct")
    comment = f"Corrects each row written to {table.label}"
    objects.function(name, "() RETURNS trigger", writer.options, writer.write(), comment)
    objects.trigger((table.schema, table.name), name, "BEFORE INSERT OR UPDATE", "FOR EACH ROW")


class _Corrector:
    def __init__(self, objects: Objects, table: Table, rules: list[BoundRule]) -> None:
        self._code = code = Code(objects)
        self._table = table
        self._rules = rules
        self._columns = code.plan.columns[table]
        self._repeats = any(
            rereads_target(rule) or not set(rules[at + 1 :]).isdisjoint(code.plan.writers(rule))
            for at, rule in enumerate(rules)
        )
        self._may_move = table.kind == "p" and any("insert" in rule.on for rule in rules)
        # A SET clause costs a fifth of a bulk insert. Rules that only compute on the row can do
        # without it, by running as the writer with every name qualified.
        self._bare = not (self._repeats or self._may_move) and all(map(self._only_computes, rules))
        self.options = () if self._bare else (*AS_OWNER, BY_INDEX)

    def write(self) -> str:
        code, body = self._code, self._code.body
        if self._may_move:
            self._notice_moves()
        if self._repeats:
            body.shared("changed", "bool")
            with body.block(f"FOR pass IN 1..{MAX_PASSES} LOOP", "END LOOP;"):
                body.add("changed := false;")
                self._one_pass()
                body.add("EXIT WHEN NOT changed;")
                with body.when(f"pass = {MAX_PASSES - 1}"):
                    body.add("restless := '{}';")
            with body.when("changed"):
                for rule in self._rules:
                    with body.when(f"{code.plan.number(rule)} = ANY (restless)"):
                        fixing.give_up(code, code.plan.cycle_of(rule))
        else:
            self._one_pass()
        if self._may_move:
            key = code.verdicts.key(self._table, "NEW")
            with body.when("TG_OP = 'UPDATE'"):
                body.add(f"PERFORM set_config({_MOVING}, concat('of ', {key}), true);")
        body.add("RETURN NEW;")
        return body.text()

    def _notice_moves(self) -> None:
        """A row that an UPDATE moves to another partition comes by again as an INSERT. A writer
        could forge the setting that tells us so, and would only have the row refused."""
        body, key = self._code.body, self._code.verdicts.key(self._table, "NEW")
        same = f"current_setting({_MOVING}, true) IS NOT DISTINCT FROM concat('of ', {key})"
        body.shared("moved", f"bool := {same}")
        with body.when("moved"):
            body.add(f"PERFORM set_config({_MOVING}, '', true);")

    def _only_computes(self, rule: BoundRule) -> bool:
        return (
            rule.local
            and not rule.calls
            and not logbook.logs(self._code, rule)
            and not any(c.generated or c.opaque or c.type.float_bits for c in rule.reads[()])
            and not (rule.target and rule.target.base.startswith('"'))
        )

    def _sql(self, expression: str) -> str:
        return pinned(expression) if self._bare else expression

    def _one_pass(self) -> None:
        for rule in self._rules:
            with self._code.body.when(self._applies(rule)):
                self._compute_generated(rule)
                self._correct(rule)

    def _applies(self, rule: BoundRule) -> str | None:
        events = rule.on & {"insert", "update"}
        if rule.on and len(events) < 2:
            moved = " AND NOT moved" if self._may_move and events == {"insert"} else ""
            return f"TG_OP OPERATOR(pg_catalog.=) '{''.join(events).upper()}'{moved}"
        if rule.on or rule.local:
            return None
        assert rule.target
        inputs = self._differ(c for c in rule.reads[()] if c != rule.target and not c.generated)
        # Inside a trigger, a new target alone is nearly always our own UPDATE, already computed.
        target = f"(pg_trigger_depth() = 1 AND {self._differ([rule.target])})"
        # The children of a new key have not followed it yet.
        referred = [c for walk in rule.reads if walk and not walk[0].up for c in walk[0].near]
        steady = f" AND NOT {self._differ(referred)}" if referred else ""
        return f"TG_OP = 'INSERT' OR (({inputs} OR {target}){steady})"

    def _differ(self, columns: Iterable[Column]) -> str:
        return self._code.differ(columns, "NEW", "OLD")

    def _compute_generated(self, rule: BoundRule) -> None:
        """PostgreSQL fills generated columns only after this trigger, and overwrites these."""
        for column in by_name(rule.reads[()]):
            if column.generated:
                # Dynamic, so that its bare column names cannot be taken for our variables.
                query = literal(f"SELECT {column.generated} FROM (SELECT ($1).*) AS r")
                self._code.body.add(f"EXECUTE {query} INTO NEW.{column.sql} USING NEW;")

    def _correct(self, rule: BoundRule) -> None:
        code, body, target = self._code, self._code.body, rule.target
        assert target
        old = "OLD" if rule.on else None
        if rule.local and not rule.calls:
            sql = code.verdicts.correcting(rule, code.verdicts.query("NEW", old))
            needed, value, unsure = sql.needed, sql.value, sql.unsure
        else:
            needed, value, unsure = self._look_up(rule)
        if rule not in code.verdicts.slow:
            with body.when(self._sql(needed)):
                self._assign(rule, value)
        if unsure:
            answer = body.shared("answer", "pg_catalog.text[]")
            with body.when(self._sql(unsure)):
                body.add(
                    f"{answer} := {self._sql(fixing.ask_python(code, rule, 'NEW', old, 'OLD'))};"
                )
                with body.when(f"{answer} IS NOT NULL"):
                    self._assign(rule, f"{answer}[1]::{target.base}")

    def _look_up(self, rule: BoundRule) -> tuple[str, str, str | None]:
        """Computes a rule that reads relatives into variables, and names them."""
        code, body, table = self._code, self._code.body, self._table
        assert rule.target
        new, old = code.trigger_row(table, "NEW"), code.trigger_row(table, "OLD")
        if rule.on:
            # It will not be corrected again, so what it reads must not change before it is judged.
            reach.lock_relatives(code, [rule], Rows(table, f"{new} AS r"))
            body.end_scans()
        if rule in code.verdicts.slow:
            return "false", "NULL", "true"
        query = code.verdicts.query("r", "o" if rule.on else None, self._with_new)
        sql = code.verdicts.correcting(rule, query)
        needed, unsure = body.shared("needed", "bool"), body.shared("unsure", "bool")
        value = body.variable("value", rule.target.base)
        source = f"{new} AS r" + (f" CROSS JOIN {old} AS o" if rule.on else "")
        body.add(
            f"SELECT {sql.needed},\nCASE WHEN {sql.needed}"
            f" THEN {sql.value} END,\n{sql.unsure or 'false'}\n"
            f"INTO {needed}, {value}, {unsure}\nFROM {source} {query.joins};"
        )
        return needed, value, sql.unsure and unsure

    def _with_new(self, table: Table) -> str:
        """A table as it will be once NEW is stored, for a rule that reads the row's siblings."""
        if table != self._table or not table.identity:
            return table.sql
        same = (
            " AND ".join(f"{c.of('t')} {c.equals} {c.of(row)}" for c in table.identity)
            for row in ("NEW", "OLD")
        )
        return (
            f"(SELECT {select_list('t', self._columns)} FROM {table.sql} AS t"
            f" WHERE (({') OR ('.join(same)})) IS NOT TRUE"
            f" UNION ALL {self._code.trigger_row(table, 'NEW')})"
        )

    def _assign(self, rule: BoundRule, value: str) -> None:
        code, body = self._code, self._code.body
        assert rule.target
        if logbook.logs(code, rule):
            logbook.note(code, rule, "NEW", f"({value})", "", deeper=0)
        body.add(f"NEW.{rule.target.sql} := {self._sql(value)};")
        if self._repeats:
            restless = body.shared("restless", "int4[]")
            body.add(f"changed := true;\n{restless} := {restless} || {code.plan.number(rule)};")
