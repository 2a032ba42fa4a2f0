"""Running totals: aggregates over a parent's children, kept in the lock row of the parent's key.

All the totals of one lock are one value of a type of ours, and so is a change to them, a delta.
Whoever changes a child takes the lock, and adds the delta. Where the lock row has no totals, rules
read the rows. So dropping totals is always safe, and a crash, which empties the unlogged table,
costs only time. `tree_totals` carries those over descendants.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from srml_pg.plan.checks import BoundRule, Check, Hop, Link
from srml_pg.plan.locks import Lock
from srml_pg.sqlgen.logic import all_of, pick
from srml_pg.sqlgen.query import Children, Query, Scope, Total
from srml_pg.sqlgen.trees import reachable
from srml_pg.triggers.keys import Keys, has_key
from srml_pg.triggers.plpgsql import comment
from srml_pg.triggers.unit import Kept, Unit, once

USABLE = "({0}.version IS NOT NULL OR {0}.writer = pg_current_xact_id())"
"""Totals with a `version` are carried on by deltas. Others last only for their own transaction."""


@once
def lock_table(unit: Unit, lock: Lock) -> str:
    """The table with a row for each locked key, or several where the lock is shared."""
    key = unit.key_type(lock.table, lock.key)
    columns = [key.declarations, *["slot int2"] * (not lock.exclusive), "writer xid8"]
    if lock in unit.totals:
        columns += ["version uuid", "summed_by xid8", f"totals {type_of(unit, lock)}"]
    columns.append(f"PRIMARY KEY ({lock_key(unit, lock)})")
    # By the links too, since a total of the same text over other rows is another total.
    links = [(link.child.label, [c.name for c in link.child_key]) for link in lock.links]
    meanings = [(lock.links.index(t.link), t.function, t.value) for t in unit.totals.get(lock, ())]
    names = [column.name for column in lock.key]
    role = "tree" if lock.tree else "locks"
    name = unit.objects.name(lock.table, role, names, columns, links, meanings)
    note = "The totals below" if lock.tree else "Who last wrote under"
    note += f" each key of {lock.table.label}"
    return unit.objects.table(name, ", ".join(columns), note)


def lock_key(unit: Unit, lock: Lock) -> str:
    return ", ".join(unit.key_type(lock.table, lock.key).names) + ", slot" * (not lock.exclusive)


def _fields(unit: Unit, lock: Lock) -> Iterator[tuple[str, str, Total | None]]:
    """The name of each field, the aggregate that combines it, and its total.

    An extreme cannot be subtracted. So it has a second field, for the best value that has gone.
    In a tree, `itself` is 1 for a key on a cycle, whose own row is among its descendants.
    """
    yield "children", "sum", None
    if lock.tree:
        yield "itself", "sum", None
    for number, total in enumerate(unit.totals[lock], 1):
        name = f"{total.function}_{number}"
        yield name, total.function if _is_extreme(total) else "sum", total
        if _is_extreme(total):
            yield f"gone_{number}", total.function, total


def field_names(unit: Unit, lock: Lock) -> list[str]:
    return [name for name, _, _ in _fields(unit, lock)]


def _is_extreme(total: Total) -> bool:
    return total.function in ("min", "max")


@once
def type_of(unit: Unit, lock: Lock) -> str:
    fields = [f"{name} {t.type if t else 'int8'}" for name, _, t in _fields(unit, lock)]
    declared = ", ".join([unit.key_type(lock.table, lock.key).declarations, *fields])
    return unit.objects.type(lock.table, "totals", declared, f"The totals of {lock.table.label}")


def links_of(unit: Unit, lock: Lock) -> list[Link]:
    return list(dict.fromkeys(total.link for total in unit.totals.get(lock, ())))


@once
def item(unit: Unit, lock: Lock, link: Link, alias: str, sign: str) -> str:
    """The delta of the child `alias`, as it comes `sign` times or, if that is negative, goes."""
    listed = unit.key_type(lock.table, lock.key).parts("r", link.child_key)
    for name, _, total in _fields(unit, lock):
        if total is None:
            listed.append("$2" if name == "children" else "0")
        elif total.link != link:
            listed.append("NULL" if _is_extreme(total) else "0")
        elif _is_extreme(total):
            listed.append(pick(f"$2 {'<' if name.startswith('gone') else '>'} 0", total.value))
        elif total.function == "count":
            listed.append(f"$2 * num_nonnulls({total.value})")
        else:
            listed.append(f"$2 * coalesce({total.value}, 0)")
    select = "SELECT ROW(" + ",\n  ".join(listed) + ")"
    parameters = f"r {unit.row_type(link.child)}, sign int8"
    note = f"What a row of {link.child.label} adds to the totals"
    function = _function(unit, lock, "item", parameters, "", select, note)
    return f"{function}({unit.row(link.child, alias)}, {sign})"


def plus(unit: Unit, lock: Lock, totals: str, delta: str) -> str:
    """NULL if the row that had an extreme has gone, since only the rows know the next best."""
    return f"{_adder(unit, lock, to_totals=True)}({totals}, {delta})"


def merged(unit: Unit, lock: Lock, delta: str, other: str) -> str:
    return f"{_adder(unit, lock, to_totals=False)}({delta}, {other})"


@once
def _adder(unit: Unit, lock: Lock, *, to_totals: bool) -> str:
    listed, intact = [f"a.{name}" for name in unit.key_type(lock.table, lock.key).names], []
    for name, combined, _ in _fields(unit, lock):
        best = {"min": "least", "max": "greatest"}.get(combined)
        listed.append(
            f"{best}(a.{name}, b.{name})" if best else f"a.{name} + coalesce(b.{name}, 0)"
        )
        if name.startswith("gone") and to_totals:
            beyond = f"b.{name} {'>' if combined == 'min' else '<'} {listed[-2]}"
            intact.append(f"(b.{name} IS NULL OR {beyond})")
    type = type_of(unit, lock)
    added = pick(all_of(*intact), f"ROW({', '.join(listed)})" + f"::{type}" * bool(intact))
    parameters = f"a {type}, b {type}"
    return _function(unit, lock, "plus", parameters, "", f"SELECT {added}", "Adds a delta")


def combined(unit: Unit, lock: Lock, alias: str, *, complete: bool = False) -> str:
    """A select list that adds up the deltas `alias`, less their key. A delta may have NULL for
    zero, but `complete` totals may not."""
    return ", ".join(
        f"coalesce(sum({alias}.{name}), 0)"
        if complete and how == "sum"
        else f"{how}({alias}.{name})"
        for name, how, _ in _fields(unit, lock)
    )


@once
def from_rows(unit: Unit, lock: Lock, key: str) -> str:
    """A FROM item for the totals of one key, computed from the children."""
    type = unit.key_type(lock.table, lock.key)
    given = Keys("$1", type, single=True, is_key=True)
    listed = combined(unit, lock, "d", complete=True)
    if lock.tree:
        is_start = type.match("r", lock.key, given.parts)
        items = (
            f"SELECT ({item(unit, lock, lock.links[0], 'r', '1')}).*, {is_start} AS is_start\n"
            f"  FROM {rows_below(lock, given)}"
        )
        listed = listed.replace("sum(d.itself)", "sum(d.is_start::int4)")
    else:
        items = "\n  UNION ALL ".join(
            f"SELECT ({item(unit, lock, link, 'r', '1')}).* FROM"
            f" {given.rows(link.child, link.child_key)}"
            for link in links_of(unit, lock)
        )
    select = f"SELECT {', '.join(given.parts)}, {listed}\nFROM ({items}) AS d"
    note = "Computes the totals from the rows"
    return _function(unit, lock, "sum", f"key {type.sql}", "SETOF ", select, note) + f"({key})"


def rows_below(tree: Lock, key: Keys) -> str:
    """A FROM clause for the rows `r` that descend from one key, whether or not a row has it."""
    start = ", ".join(f"{part} AS {c.sql}" for part, c in zip(key.parts, tree.key, strict=True))
    hop = Hop(tree.links[0], up=False, recursive=True)
    below = reachable(hop, "s", tree.table.sql, ("below", "t"))
    return f"(SELECT {start}) AS s, LATERAL ({below}) AS r"


@once
def current(unit: Unit, lock: Lock, key: str) -> str:
    """A FROM item for the totals of one key: those that are kept, or else from the children."""
    type = unit.key_type(lock.table, lock.key)
    own = Keys("$1", type, single=True, is_key=True).names_lock_row("m")
    select = (
        f"SELECT (t).* FROM (SELECT coalesce(\n"
        f"  (SELECT m.totals FROM {lock_table(unit, lock)} AS m WHERE {own} AND"
        f" {USABLE.format('m')}),\n"
        f"  (SELECT s FROM {from_rows(unit, lock, '$1')} AS s)) OFFSET 0) AS found(t)"
    )
    note = "Finds the totals, or computes them"
    return (
        _function(unit, lock, "totals_of", f"key {type.sql}", "SETOF ", select, note) + f"({key})"
    )


def _function(
    unit: Unit, lock: Lock, role: str, parameters: str, sets: str, select: str, note: str
) -> str:
    """In SQL, so that the planner inlines it."""
    signature = f"({parameters}) RETURNS {sets}{type_of(unit, lock)}"
    name = unit.objects.name(lock.table, role, signature, select)
    body = f"\n{comment(note)}\n{select}\n"
    return unit.objects.function(name, signature, ["STABLE"], body, note, "public", "sql")


def drop_all(unit: Unit, lock: Lock) -> str:
    dropped = "SET version = NULL, totals = NULL WHERE (m.totals).children IS NOT NULL"
    return f"UPDATE {lock_table(unit, lock)} AS m {dropped};"


def needs_only(unit: Unit, check: Check, lock: Lock) -> bool:
    """Whether the check needs nothing but its own row and that row's totals under `lock`."""
    found = unit.translations[check]
    return lock.has_parent and not found.has_joins and found.kept == [Kept(lock, lock.key)]


def is_flat(unit: Unit, check: Check, lock: Lock) -> bool:
    """Whether the quick way for one parent serves the check."""
    return not lock.tree and needs_only(unit, check, lock)


class Keeper:
    """Has a rule read its aggregates from the parameters `totals_1`, `totals_2`...

    With `only_below`, just those over the rows that a key of their own puts below the rule's row.
    """

    def __init__(self, unit: Unit, rule: BoundRule, query: Query, *, only_below: bool) -> None:
        self._unit = unit
        self._query = query
        self._only_below = only_below
        self._kept = unit.translations[rule].kept
        self.scopes: set[Scope] = set()
        """Those of the query that it has kept."""

    def __call__(self, scope: Scope, totals: Sequence[Total]) -> list[str] | None:
        children = scope.children
        assert children
        if not (kept := self._place(children)):
            return None
        if kept not in self._kept:
            self._kept.append(kept)
        known = self._unit.totals.setdefault(kept.lock, [])
        known += [total for total in dict.fromkeys(totals) if total not in known]
        self.scopes.add(scope)
        row = f"totals_{self._kept.index(kept) + 1}"
        found = []
        for total in totals:
            value = f"{row}.{total.function}_{known.index(total) + 1}"
            if children.or_self:
                value = _with_own_row(total, value, f"{row}.itself = 0")
            # Without their parent, rows are not each other's siblings.
            if children.parent != self._query.row:
                nothing = "NULL" if _is_extreme(total) else "0"
                value = pick(has_key(children.parent, kept.lock.key), value, nothing)
            found.append(value)
        return found

    def _place(self, children: Children) -> Kept | None:
        """Where the caller finds the totals from the rule's own row; None if it cannot."""
        unit, query, link = self._unit, self._query, children.link
        lock, is_own = unit.locks.of(link), children.parent == query.row
        if not (lock.exclusive and link.casts_exactly):
            return None
        if self._only_below and (link.by_value or not is_own):
            return None
        if children.recursive:
            # A tree's totals count on a trigger before and after each statement, in one database.
            counted = link.child.kind != "p" and not unit.form.on_shards
            if is_own and counted and all(column.not_null for column in lock.key):
                return Kept(replace(lock, links=(link,), tree=True), lock.key)
            return None
        if is_own:
            return Kept(lock, lock.key)
        child, upward = query.parents.get(children.parent, (None, link))
        if child == query.row and unit.locks.of(upward) == lock:
            return Kept(lock, upward.child_key)
        return None


def _with_own_row(total: Total, below: str, is_apart: str) -> str:
    """The total over `descendant-or-self`, from that over the descendants of the row `r`."""
    if _is_extreme(total):
        return f"{'least' if total.function == 'min' else 'greatest'}({below}, {total.value})"
    own = f"num_nonnulls({total.value})" if total.function == "count" else total.value
    return f"({below} + coalesce({pick(is_apart, own)}, 0))"
