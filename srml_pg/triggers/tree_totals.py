"""Running totals over `descendant::`: for each key of a tree, those of all the rows below it.

A change has locked every key above it before it comes here, and adds its delta to each. That is
right only if the tree is as the statement left it, and the totals lack just that statement's rows.
So the statements that are under way on the table are counted, in a table that no writer can
change. Where two that overlap have both changed something, the later trigger computes from the
rows the totals of every key that either has reached.
"""

from __future__ import annotations

from functools import partial

from srml_pg.plan.locks import Lock
from srml_pg.plan.tables import Table
from srml_pg.triggers import deltas, totals
from srml_pg.triggers.keys import Keys, has_key, union
from srml_pg.triggers.locks import OLD_SNAPSHOT
from srml_pg.triggers.objects import BY_INDEX, SAFE_PATH, digest
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit, once

_OURS = "pg_current_xact_id()"

_MANY = 50
"""After this many statements a transaction keeps its row of the count, and finds it by its place.
Each row that it deleted would lie in the way of all its later statements."""


def trees_of(unit: Unit, table: Table) -> list[Lock]:
    return [lock for lock in unit.totals if lock.tree and lock.table == table]


def add_trigger(unit: Unit, tree: Lock) -> None:
    def write(body: Body) -> None:
        _count(unit, body, tree, 1)
        body.add("RETURN NULL;")

    table, options = tree.table, ["SECURITY DEFINER", SAFE_PATH, BY_INDEX]
    note, counts = f"Counts a statement on {table.label}", _statements(unit, tree)
    function = unit.objects.step(
        table, "count", "() RETURNS trigger", note, write, counts, options=options
    )
    on, timing = (table.schema, table.name), "BEFORE INSERT OR UPDATE OR DELETE"
    unit.objects.trigger(on, "count", timing, "FOR EACH STATEMENT", f"{function}()")


def carry(unit: Unit, tree: Lock, above: Keys, added: str, relinked: Keys) -> str:
    """SQL that ends a statement, and brings up to date the totals of the locked keys `above`.

    `added` has the deltas of the changed rows, under their parents' keys. `relinked` has the keys
    of those rows that came, went or moved. It gives the keys of overlapping statements whose totals
    it has computed again, and whose rules must therefore be woken too.
    """
    keys = f"{above.type.sql}[]"
    function = unit.objects.step(
        tree.table,
        "carry",
        f"(keys {keys}, deltas {totals.type_of(unit, tree)}[], relinked {keys}) RETURNS {keys}",
        f"Carries a statement's changes up the tree of {tree.table.label}",
        partial(_carry, unit, tree, Keys("keys", above.type)),
        totals.lock_table(unit, tree),
    )
    return f"{function}({above.sql}, {added}, {relinked.sql})"


@once
def _statements(unit: Unit, tree: Lock) -> str:
    """A row for each transaction that has a statement under way, or has had `_MANY`."""
    key = unit.key_type(tree.table, tree.key).sql
    columns = f"writer xid8 PRIMARY KEY, under_way int4, reached {key}[]"
    name = unit.objects.name(tree.table, "statements", totals.lock_table(unit, tree), columns)
    note = f"The statements that are under way on {tree.table.label}"
    return unit.objects.table(name, columns, note)


def _count(unit: Unit, body: Body, tree: Lock, step: int) -> None:
    """Leaves the number of statements in `others`, and the keys that they reached in `earlier`.

    Neither query takes a predicate lock, which would upset SERIALIZABLE writers of other trees.
    """
    rows, setting = _statements(unit, tree), _setting(unit, tree, "at")
    body.declare("earlier", f"{unit.key_type(tree.table, tree.key).sql}[]")
    returning = (
        f"RETURNING set_config({setting}, s.ctid::text, true), s.under_way, s.reached"
        f" INTO {body.declare('place', 'text')}, {body.declare('others', 'int4')}, earlier;"
    )
    added = f"SET under_way = s.under_way + {step}"
    body.add(
        f"UPDATE {rows} AS s {added}\n"
        f"WHERE s.ctid = nullif(current_setting({setting}, true), '')::tid"
        f" AND (s.writer = {_OURS}) IS TRUE\n{returning}"
    )
    with body.when("NOT FOUND"):
        body.add(
            f"INSERT INTO {rows} AS s VALUES ({_OURS}, {step})"
            f" ON CONFLICT (writer) DO UPDATE {added}\n{returning}"
        )


def _leave_count(unit: Unit, body: Body, tree: Lock) -> None:
    """Leaves `keys` for the statements that are still under way. The last one clears up."""
    rows, ended = _statements(unit, tree), _setting(unit, tree, "ended")
    counted = f"(coalesce(nullif(current_setting({ended}, true), '')::int8, 0) + 1)::text"
    body.declare("ended", f"int8 := set_config({ended}, {counted}, true)")
    with body.when(f"others <= 0 AND ended < {_MANY}"):
        body.add(f"DELETE FROM {rows} AS s WHERE s.ctid = place::tid;")
        body.add(f"place := set_config({_setting(unit, tree, 'at')}, '', true);")
        body.otherwise(
            "CASE WHEN others > 0 THEN keys IS NOT NULL ELSE others < 0 OR earlier IS NOT NULL END"
        )
        body.add(
            f"UPDATE {rows} AS s SET under_way = greatest(others, 0),"
            " reached = CASE WHEN others > 0 THEN keys END\nWHERE s.ctid = place::tid"
            f" RETURNING set_config({_setting(unit, tree, 'at')}, s.ctid::text, true) INTO place;"
        )
    with body.when(f"ended = {_MANY} AND NOT {OLD_SNAPSHOT}"):
        body.comment("Removes the rows that earlier long transactions have left.")
        left = f"SELECT o.ctid FROM {rows} AS o WHERE o.writer <> {_OURS} FOR UPDATE SKIP LOCKED"
        body.add(f"DELETE FROM {rows} AS s WHERE s.ctid = ANY (ARRAY({left}));")


def _setting(unit: Unit, tree: Lock, name: str) -> str:
    """A setting that only saves time."""
    return f"'srml.{name}_{digest(_statements(unit, tree), length=6)}'"


def _carry(unit: Unit, tree: Lock, keys: Keys, body: Body) -> None:
    type, kept = keys.type, totals.lock_table(unit, tree)
    earlier, relinked = Keys("earlier", type), Keys("relinked", type)
    _count(unit, body, tree, -1)
    with body.when(keys.present):
        with body.when(f"others >= 0 AND earlier IS NULL AND {_is_plain(tree, keys, relinked)}"):
            _add_moved_branch(unit, body, tree, relinked)
            _add_deltas(unit, body, tree)
            body.otherwise()
            body.add(f"keys := {union(body, [keys, earlier]).sql};")
            body.add(
                f"INSERT INTO {kept} AS m SELECT k.*, {_OURS} FROM {keys.source}\nON CONFLICT"
                f" ({', '.join(type.names)}) DO UPDATE SET writer = {_OURS}, totals = NULL;"
            )
        deltas.complete(unit, body, tree, keys)
    _leave_count(unit, body, tree)
    with body.when("keys || relinked IS NOT NULL"):
        row = f"SELECT FROM {tree.table.sql} AS t WHERE {type.match('t', tree.key, 'm')}"
        touched = Keys("keys || relinked", type).lock_rows("USING")
        body.add(f"DELETE FROM {kept} AS m {touched}\n  AND NOT EXISTS ({row});")
    body.add(f"RETURN CASE WHEN {keys.present} THEN earlier END;")


def _is_plain(tree: Lock, keys: Keys, relinked: Keys) -> str:
    """The condition that each changed row has the ancestors that it had, unless it has moved
    itself; and that at most one row has taken others along. A cycle that is closed or broken has
    its moved row among the keys above, and so is not plain."""
    (link,) = tree.links
    above_a_change = f"SELECT * FROM {relinked.source} INTERSECT SELECT * FROM {keys.source}"
    with_children = f"SELECT FROM {relinked.rows(tree.table, link.child_key)}"
    return (
        f"(relinked IS NULL OR NOT EXISTS ({above_a_change})\n"
        f"  AND (cardinality(relinked) = 1 OR NOT EXISTS ({with_children})))"
    )


def _add_moved_branch(unit: Unit, body: Body, tree: Lock, relinked: Keys) -> None:
    """The rows below a moved row go from one parent to the other with it. It is the only row that
    came or went, so a delta's count of children is the sign with which they do."""
    (link,), type = tree.links, relinked.type
    key = ", ".join(f"d.{name}" for name in type.names)
    one = Keys("relinked", type, single=True)
    has_children = f"EXISTS (SELECT FROM {one.rows(tree.table, link.child_key)})"
    items = f"SELECT ({totals.item(unit, tree, link, 'r', 'd.children')}).*"
    with body.when(f"cardinality(relinked) = 1 AND {has_children}"):
        body.add(
            f"deltas := deltas || ARRAY(\n  SELECT ROW({key}, {totals.combined(unit, tree, 'i')})"
            f"::{totals.type_of(unit, tree)}\n  FROM unnest((SELECT deltas)) AS d,"
            f" LATERAL ({items} FROM {totals.rows_below(tree, one)}) AS i\n"
            f"  WHERE d.children <> 0 GROUP BY {key});"
        )


def _add_deltas(unit: Unit, body: Body, tree: Lock) -> None:
    """WITH RECURSIVE d AS (<each delta> UNION <the same under the key above>)
    INSERT INTO <totals> SELECT <key>, <its deltas together> ON CONFLICT DO UPDATE <add them>

    UNION ends a cycle. The deltas are numbered, so that it does not take two equal ones for one.
    """
    (link,), type = tree.links, unit.key_type(tree.table, tree.key)
    key = ", ".join(f"d.{name}" for name in type.names)
    names = ", ".join(type.names)
    fields = [f"d.{name}" for name in totals.field_names(unit, tree)]
    # Both halves of a recursive query must have the same collations.
    parts = [
        part + ' COLLATE "default"' * bool(own.collation and not theirs.collation)
        for part, own, theirs in zip(
            type.parts("r", link.child_key), link.child_key, tree.key, strict=True
        )
    ]
    climbed = ", ".join([*parts, *fields, "d.ordinality"])
    delta = f"ROW({key}, {totals.combined(unit, tree, 'd')})::{totals.type_of(unit, tree)}"
    sound = "m.version IS NOT NULL"
    if agrees := deltas.stored_agreement(unit, tree):
        sound += f" AND (m.writer = {_OURS} OR {agrees})"
    body.add(
        "WITH RECURSIVE d AS (SELECT * FROM unnest((SELECT deltas)) WITH ORDINALITY\n"
        f"  UNION SELECT {climbed}\n  FROM d, LATERAL (SELECT * FROM {tree.table.sql} AS t"
        f" WHERE {type.match('t', tree.key, 'd')} OFFSET 0) AS r"
        f" WHERE {has_key('r', link.child_key)})\n"
        f"INSERT INTO {totals.lock_table(unit, tree)} AS m ({names}, writer, totals)\n"
        f"SELECT {key}, {_OURS}, {delta} FROM d GROUP BY {key}\n"
        f"ON CONFLICT ({names}) DO UPDATE SET writer = {_OURS}, totals = CASE\n"
        f"  WHEN {sound}\n  THEN {totals.plus(unit, tree, 'm.totals', 'excluded.totals')} END;"
    )
