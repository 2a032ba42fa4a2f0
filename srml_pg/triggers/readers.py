"""Step 3: from the rows that changed to the rows whose rules read them, locking on the way.

Two writers that bear on one verdict must meet at a lock, so that the second computes it only
after the first has committed. Three kinds of lock see to that:

1. A change locks each link that it crosses on its way back to the rule's own row. So two changes
   meet where their ways join, and a change meets whoever is adding rows to its way.
2. A row that joins a way, by being inserted or by changing a key, locks the links that lead on
   from it. A change from beyond could not see that row, but has to cross those links. The rules
   that read through the row are judged after that, even if they have passed before.
3. The rule's own row locks its other links, since there the ways join without a link in common.
   At READ COMMITTED its row lock does instead, where changes across that link take it too.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from srml_pg.plan.checks import Check, Hop, Walk
from srml_pg.plan.cycles import only_forbids_cycles
from srml_pg.plan.locks import Lock
from srml_pg.plan.plan import first_hops, leads_on
from srml_pg.plan.tables import Table
from srml_pg.sqlgen.logic import pick
from srml_pg.triggers import deltas, locks, pairs, totals, tree_totals
from srml_pg.triggers.changes import EVENTS, Changes
from srml_pg.triggers.keys import BATCH, Columns, Keys, KeyType, has_key, union
from srml_pg.triggers.locks import old_snapshot
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit

_STAYING = EVENTS - {"delete"}


class Rows(Protocol):
    def __call__(self, own: Columns, type: KeyType) -> Keys:
        """The keys that these rows have in the columns `own`."""


@dataclass
class Woken:
    """The rows on which a check must be judged again."""

    keys: Keys
    locked: bool
    """The rows themselves are locked."""
    held: str | None = None
    """A variable that has the row and its totals, if there is just one row."""
    written: tuple[Lock, str] | None = None
    """The lock that has its totals, and SQL for the row, if the statement wrote just that one."""


@dataclass
class _Request:
    lock: Lock
    keys: Keys | None
    change: bool
    then: Callable[[], None] = field(default=lambda: None)
    """What must wait until the lock is held."""
    passing: bool = False
    """The parent's row need not be locked: see `Locks.is_passed`."""


class Spread:
    """Writes the locks and the queries of one function, in the order that all writers share."""

    def __init__(self, unit: Unit, body: Body) -> None:
        self._unit = unit
        self._body = body
        self._pending: list[_Request] = []
        self._woken: dict[Check, list[Woken]] = {}
        self._deltas: dict[Lock, list[str]] = {}
        self._held: dict[Lock, str | None] = {}
        self._made: dict[object, Keys] = {}

    def start(self, changes: Changes, *, with_deltas: bool) -> None:
        """Asks for all that a statement's own rows set off."""
        unit, table = self._unit, changes.table
        reads = [
            (check, walk)
            for check in unit.plan.checks
            for walk in check.reads
            if check.table_at(walk) == table and (check.deferred or not check.local)
        ]
        for check, walk in reads:
            if walk:
                self._change(changes, check, walk)
            if check.on and not walk and not check.deferred:
                self.read(check, partial(changes.keys, None, events=check.on))
            elif not check.on:
                self._join(changes, check, walk)
        for lock in unit.totals if with_deltas else ():
            for link in (link for link in totals.links_of(unit, lock) if link.child == table):
                hop = Hop(link, up=False, recursive=lock.tree)
                read = (check.reads[walk] for check, walk in reads if walk[-1:] == (hop,))
                columns = frozenset().union(*read)
                added, keys = changes.deltas(lock, link, columns)
                if lock.tree:
                    self._climb(changes, lock, added, keys)
                else:
                    self._deltas.setdefault(lock, []).append(added)
                    self._pending.append(_Request(lock, keys, change=True))

    def read(self, check: Check, rows: Rows, walk: Walk = ()) -> None:
        """Asks for all that a rule with `on` is about to read. Nothing leads a relative's writer
        back to such a rule, so the reader goes the whole way."""
        for hop in (w[-1] for w in check.reads if w and w[:-1] == walk):
            keys = rows(hop.near, self._type(hop))

            def further(hop: Hop = hop, keys: Keys = keys) -> None:
                self.read(check, self._across(hop, keys, change=False), (*walk, hop))

            self._pending.append(_Request(self._unit.locks.of(hop.link), keys, False, further))

    def also(self, hop: Hop, rows: Rows, *, if_earlier: bool) -> None:
        """Asks for a lock that will be needed later, so that it is taken in its turn: if it is
        among those asked for, or with `if_earlier` if it comes before one of them."""
        lock, order = self._unit.locks.of(hop.link), self._unit.locks.in_order
        later = order[order.index(lock) :] if if_earlier else (lock,)
        if any(request.lock in later for request in self._pending):
            self._pending.append(_Request(lock, rows(hop.near, self._type(hop)), change=False))

    def finish(self) -> dict[Check, Woken]:
        while self._pending:
            lock = min((each.lock for each in self._pending), key=self._unit.locks.in_order.index)
            turn = [each for each in self._pending if each.lock == lock]
            self._pending = [each for each in self._pending if each.lock != lock]
            self._take(lock, turn)
            for request in turn:
                request.then()
        return {
            check: Woken(self.union(w.keys for w in woken), all(w.locked for w in woken))
            if woken[1:]
            else woken[0]
            for check in self._unit.plan.checks
            if (woken := self._woken.get(check))
        }

    def union(self, several: Iterable[Keys]) -> Keys:
        listed = tuple(dict.fromkeys(several))
        return self._once(frozenset(listed), lambda: union(self._body, listed))

    def _change(self, changes: Changes, check: Check, walk: Walk) -> None:
        """The first lock of kind 1, for written rows at the end of `walk`."""
        back = walk[-1].back
        # Behind a prompt foreign key a new parent has no children, save this statement's own.
        events = EVENTS - {"insert"} if walk[-1].up and back.link.prompt else EVENTS
        # Rows with no key come in the order in which they are stored, which any update changes.
        # Only a rule that has no SQL can depend on that.
        by_place = check in self._unit.verdicts.slow and not changes.table.identity
        read = None if by_place else check.reads[walk]
        if only_forbids_cycles(check):  # Whenever it judges the row, it has the locks for that.
            read = check.reads[()]
        keys = changes.keys(read, back.near, self._type(back), events)
        wanted: Keys | None = keys
        if self._unit.locks.includes_row(back) and not self._unit.locks.is_passed(check, walk):
            wanted = self._unless_row_lock_does(changes, keys, back, back.near, events)
        changed = None
        if pairs.function(self._unit, check, walk):
            changed = (walk, changes.rows(check.reads[walk]))
        lock = self._unit.locks.of(back.link)
        then = partial(self._cross, check, walk, keys, changed)
        if only_forbids_cycles(check):
            written = changes.keys(read, back.near, keys.type, _STAYING)
            then = partial(self._lock_ancestors, walk[-1], written)
        elif "insert" not in events and leads_on(check, walk):
            # Those children may have been judged before this row locked the links beyond it.
            new = changes.keys(read, back.near, keys.type, ["insert"])
            wake = partial(self._cross, check, walk, new, None)
            self._pending.append(_Request(lock, None, True, wake))
        self._pending.append(_Request(lock, wanted, True, then))

    def _lock_ancestors(self, up: Hop, keys: Keys) -> None:
        """Locks the way up from those of `keys` that have children, and so could be on a cycle.
        Of two writers who would close one, each then meets the other's row on that way."""
        with_children = self._follow(up.table, up.near, keys, up.near, keys.type, found_only=True)
        self._reached(up, self._assigned(keys.type, with_children, keys.present), change=False)

    def _climb(self, changes: Changes, tree: Lock, added: str, parents: Keys) -> None:
        """Locks the keys above the changed rows, and has their totals follow."""
        unit, (link,) = self._unit, tree.links
        down = Hop(link, up=False, recursive=True)
        relinked = changes.keys(link.child_key, tree.key, parents.type)

        def carry() -> None:
            above = self._reached(down.back, parents, change=True)
            carried = tree_totals.carry(unit, tree, above, added, relinked)
            again = self._assigned(parents.type, carried)
            for check in unit.plan.checks_on(tree.table):
                if any(kept.lock == tree for kept in unit.translations[check].kept):
                    self._cross(check, (down,), again, None)

        self._pending.append(_Request(unit.locks.of(link), parents, True, carry))

    def _join(self, changes: Changes, check: Check, walk: Walk) -> None:
        """The locks of kinds 2 and 3, for written rows at the end of `walk`."""
        unit, read = self._unit, check.reads[walk]
        onward = [w[-1] for w in check.reads if w and w[:-1] == walk]
        onward += [hop for hop in walk[-1:] if hop.recursive]  # It leads on to the next level.
        arrival = walk[-1].far if walk else check.table.identity
        if not walk:
            own = changes.keys(read, arrival, unit.identity(check.table), _STAYING)
            self._woken.setdefault(check, []).append(
                Woken(own, True, written=self._written(changes, check))
            )
        for hop in onward:
            links = (*arrival, *hop.near)
            ask = partial(
                changes.keys, links if walk else read, hop.near, self._type(hop), _STAYING
            )
            keys: Keys | None
            if unit.locks.includes_row(hop) or (not walk and unit.locks.locks_readers(check, hop)):
                keys = ask(old_snapshot_only=True)
                keys = self._unless_row_lock_does(changes, keys, hop, links, _STAYING)
            else:
                keys = ask()
            self._pending.append(_Request(unit.locks.of(hop.link), keys, change=False))

    def _written(self, changes: Changes, check: Check) -> tuple[Lock, str] | None:
        for kept in self._unit.translations[check].kept:
            if totals.is_flat(self._unit, check, kept.lock) and (
                row := changes.one_row(updated=True)
            ):
                return kept.lock, row
        return None

    def _unless_row_lock_does(
        self, changes: Changes, keys: Keys, hop: Hop, links: Columns, events: frozenset[str]
    ) -> Keys:
        """Of `keys`, those that need the lock although their rows are locked.

        An old snapshot needs all, to learn what it cannot see. Otherwise only rows that are new to
        the link do, since others could not find them to wait for them. Behind a prompt foreign key
        a new parent has no children whose writers could be looking for it.
        """
        joining = "NULL"
        if hop.up or not self._unit.locks.of(hop.link).prompt:
            joining = changes.keys(links, hop.near, keys.type, events).sql
        return self._assigned(keys.type, pick(old_snapshot(self._body), keys.sql, joining))

    def _cross(
        self, check: Check, walk: Walk, keys: Keys, changed: tuple[Walk, str] | None
    ) -> None:
        """Goes on from the link at the end of `walk`, which is locked for `keys`."""
        if check.on:
            return
        unit, back = self._unit, walk[-1].back
        if len(walk) > 1:
            onward = walk[-2].back
            keys = self._across(back, keys, change=True)(onward.near, self._type(onward))
            then = partial(self._cross, check, walk[:-1], keys, changed)
            passing = walk[-1].up and unit.locks.is_passed(check, walk[:-1])
            self._pending.append(_Request(unit.locks.of(onward.link), keys, True, then, passing))
            return
        locked = unit.locks.locks_readers(check, walk[0])
        locking = locked and not unit.locks.includes_row(walk[0]) and not unit.plan.warns
        identity = unit.identity(check.table)
        if changed:
            function, rows = pairs.function(unit, check, changed[0]), changed[1]
            everyone = self._follow(check.table, back.far, keys, identity.columns, identity)
            sql = (
                f"CASE WHEN cardinality({rows}) <= {BATCH} THEN {function}({rows}) ELSE"
                f" {everyone} END"
            )
            own = self._assigned(identity, sql, keys.present)
        else:
            rows_across = self._across(back, keys, change=True, locking=locking)
            own = rows_across(identity.columns, identity)
        lock = unit.locks.of(back.link)
        held = self._held.get(lock) if totals.is_flat(unit, check, lock) else None
        self._woken.setdefault(check, []).append(Woken(own, locked, held))
        for hop in first_hops(check):
            if hop != walk[0] and not unit.plan.warns:
                by_row = locked and unit.locks.locks_readers(check, hop)
                sql = self._follow(check.table, identity.columns, own, hop.near, self._type(hop))
                only_if = own.present + f" AND {old_snapshot(self._body)}" * by_row
                other = self._assigned(self._type(hop), sql, only_if)
                self._pending.append(_Request(unit.locks.of(hop.link), other, change=False))

    def _across(self, hop: Hop, keys: Keys, *, change: bool, locking: bool = False) -> Rows:
        """The rows on the far side of `hop` from `keys`."""
        keys = self._reached(hop, keys, change=change)

        def rows(own: Columns, type: KeyType) -> Keys:
            sql = self._follow(hop.table, hop.far, keys, own, type, locking)
            return keys if sql == keys.sql else self._assigned(type, sql, keys.present)

        return rows

    def _reached(self, hop: Hop, keys: Keys, *, change: bool) -> Keys:
        """`keys`, and those of all the levels to which a recursive hop leads from them."""
        if not hop.recursive:
            return keys
        closure = _closure(self._unit, hop, keys.type, change)
        return self._assigned(keys.type, f"{closure}({keys.sql})", keys.present)

    def _follow(
        self,
        table: Table,
        by: Columns,
        keys: Keys,
        own: Columns,
        type: KeyType,
        lock: bool = False,
        *,
        found_only: bool = False,
    ) -> str:
        """SQL for the keys in `own` of the rows that have one of `keys` in `by`.

        SELECT array_agg(DISTINCT <own>) FROM <keys> JOIN <table> r ON <by> [FOR NO KEY UPDATE]

        With `found_only`, `own` is `by`, and so they are those of `keys` that some row has.
        """
        if (by, keys.type) == (own, type) and not (lock or found_only):
            return keys.sql
        given = Keys("keys", keys.type)
        rows = given.rows(table, by)
        if found_only:
            first = f"SELECT * FROM {table.sql} AS t WHERE {type.match('t', by)} LIMIT 1"
            rows = f"{given.source} CROSS JOIN LATERAL ({first}) AS r"
        if lock:
            order = ", ".join(f"r.{column.sql}" for column in own)
            rows = f"{given.source} JOIN {table.sql} AS r ON {keys.type.match('r', by)}"
            rows = f"(SELECT r.* FROM {rows}\nORDER BY {order} FOR NO KEY UPDATE OF r) AS r"
        query = (
            f"SELECT array_agg(DISTINCT {type.of('r', own)}) FROM {rows} WHERE {has_key('r', own)}"
        )
        function = self._unit.objects.step(
            table,
            "find",
            f"(keys {keys.type.sql}[]) RETURNS {type.sql}[]",
            f"Finds rows of {table.label} across a link",
            lambda body: body.add(f"RETURN ({query});"),
            query,
        )
        return f"{function}({keys.sql})"

    def _take(self, lock: Lock, turn: list[_Request]) -> None:
        if self._unit.plan.warns:
            return
        unit, body = self._unit, self._body
        passing = [r.keys for r in turn if r.keys and r.passing]
        turn = [r for r in turn if not r.passing]
        changing = [r.keys for r in turn if r.keys and (r.change or lock.exclusive)]
        reading = [r.keys for r in turn if r.keys and r.keys not in changing]
        if changing:
            keys, added = self.union(changing), "NULL, NULL"
            if lock in self._deltas:
                earlier = deltas.earlier_versions(unit, lock, keys)
                added = f"{' || '.join(self._deltas.pop(lock))}, {earlier}"
            self._held[lock] = locks.take(unit, body, lock, keys, change=True, added=added)
        if reading:
            locks.take(unit, body, lock, self.union(reading), change=False)
        if passing:
            locks.take(unit, body, lock, self.union(passing), change=True, passing=True)

    def _type(self, hop: Hop) -> KeyType:
        return self._unit.key_type(hop.link.parent, hop.link.parent_key)

    def _assigned(self, type: KeyType, sql: str, only_if: str | None = None) -> Keys:
        def assign() -> Keys:
            keys = Keys(self._body.variable("keys", f"{type.sql}[]"), type)
            with self._body.when(only_if):
                self._body.add(f"{keys.sql} := {sql};")
            return keys

        return self._once((sql, only_if), assign)

    def _once(self, asked: object, make: Callable[[], Keys]) -> Keys:
        if asked not in self._made:
            self._made[asked] = make()
        return self._made[asked]


def _closure(unit: Unit, hop: Hop, type: KeyType, change: bool) -> str:
    """A function for all the keys to which a recursive hop leads. It locks each level of the tree
    before it reads the next, and stops at a key that it has met, so that a cycle ends."""

    def write(body: Body) -> None:
        level = Keys(body.declare("level", f"{type.sql}[] := keys"), type)
        met = type.joined([f"k.{name}" for name in type.names])
        with body.block(f"WHILE {level.present} LOOP", "END LOOP;"):
            body.add(
                f"level := (SELECT array_agg(n.key ORDER BY n.key) FROM (\n"
                f"  SELECT {type.of('r', hop.near)} FROM {level.rows(hop.table, hop.far)}"
                f" WHERE {has_key('r', hop.near)}\n"
                f"  EXCEPT SELECT {met} FROM {Keys('keys', type).source}) AS n(key));\n"
                "keys := keys || level;"
            )
            if not unit.plan.warns:
                locks.take(unit, body, unit.locks.of(hop.link), level, change=change)
        body.add("RETURN keys;")

    signature = f"(keys {type.sql}[]) RETURNS {type.sql}[]"
    role, note = "above" if hop.up else "below", f"Follows {hop.table.label}'s link to itself"
    names = [column.name for column in (*hop.link.child_key, *hop.link.parent_key)]
    return unit.objects.step(hop.table, role, signature, note, write, names, change)


def of_row(alias: str, body: Body) -> Rows:
    """One row in a variable."""

    def rows(own: Columns, type: KeyType) -> Keys:
        value = f"CASE WHEN {has_key(alias, own)} THEN ARRAY[{type.of(alias, own)}] END"
        keys = Keys(body.variable("keys", f"{type.sql}[]"), type)
        body.add(f"{keys.sql} := {value};")
        return keys

    return rows


def of_source(source: str, body: Body) -> Rows:
    """The rows `r` of a FROM item."""

    def rows(own: Columns, type: KeyType) -> Keys:
        keys = Keys(body.variable("keys", f"{type.sql}[]"), type)
        body.add(
            f"SELECT array_agg(DISTINCT {type.of('r', own)}) INTO {keys.sql}"
            f" FROM {source} WHERE {has_key('r', own)};"
        )
        return keys

    return rows


def lock_reads(unit: Unit, body: Body, checks: Iterable[Check], rows: Rows) -> None:
    """Locks all that rules with `on` are about to read from `rows`."""
    spread = Spread(unit, body)
    for check in checks:
        spread.read(check, rows)
    spread.finish()
