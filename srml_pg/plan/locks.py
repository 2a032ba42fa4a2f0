"""What writers lock, who may share a lock, and the order in which everyone takes them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from srml_pg.engine.corrections import in_dependency_order
from srml_pg.expressions import tree
from srml_pg.plan.checks import BoundRule, Check, Hop, Link, Walk
from srml_pg.plan.plan import Plan, by_update, first_hops, walks_to
from srml_pg.plan.tables import Column, Table


@dataclass(frozen=True)
class Lock:
    """A lock for each value of a key. It stands for the rows on both sides of some links."""

    table: Table
    key: tuple[Column, ...]
    links: tuple[Link, ...]
    exclusive: bool
    """All who take it take turns. Otherwise readers share it, and only a change needs it alone."""
    tree: bool = False
    """It stands for the totals over all descendants, which are kept under the link's own lock."""

    def __hash__(self) -> int:
        """The generator looks locks up all the time, and few share a table."""
        return hash(self.table.name)

    @property
    def has_parent(self) -> bool:
        """A key has at most one row in `table`."""
        return _has_parent(self.links[0])

    @property
    def firm(self) -> bool:
        return all(link.firm for link in self.links)

    @property
    def prompt(self) -> bool:
        return all(link.prompt for link in self.links)

    @property
    def holders(self) -> list[tuple[Table, tuple[Column, ...]]]:
        """Where a key can be in use: in the parent, and in children that can be without one."""
        loose = [(link.child, link.child_key) for link in self.links if not link.prompt]
        return [(self.table, self.key), *loose] if self.key else []


class Locks:
    """The locks of a plan."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        hops: dict[object, dict[Hop, list[Check]]] = {}
        for check in plan.checks:
            for hop in (walk[-1] for walk in check.reads if walk):
                link = hop.link
                shared_by = (link.parent, link.parent_key) if _has_parent(link) else link
                hops.setdefault(shared_by, {}).setdefault(hop, []).append(check)
        self._by_link: dict[Link, Lock] = {}
        for own in hops.values():
            links = tuple(dict.fromkeys(hop.link for hop in own))
            exclusive = any(_needs_turns(hop, checks) for hop, checks in own.items())
            lock = Lock(links[0].parent, links[0].parent_key, links, exclusive)
            self._by_link |= dict.fromkeys(links, lock)
        self.in_order = self._ordered()

    def of(self, link: Link) -> Lock:
        return self._by_link[link]

    def includes_row(self, hop: Hop) -> bool:
        """Whether the lock on `hop` includes that of the row which the hop leaves."""
        lock = self.of(hop.link)
        return not hop.up and lock.exclusive and lock.has_parent

    def locks_readers(self, check: Check, hop: Hop) -> bool:
        """Whether a change across `hop` locks the rows on which `check` reads across it.

        It does so where it would wait for their writers anyway: to correct the rows, or to read
        their other relatives. A writer of such a row then needs no lock on the link, and must not
        take one, or each of the two would hold what the other is waiting for.
        """
        if self.includes_row(hop):
            return True
        # Where a row's relatives are in its own table, its writer needs the link to reach them.
        returns = hop.recursive or (hop.link.by_value and hop.link.parent == hop.link.child)
        if returns or (hop, hop.back) in check.reads:
            return False
        return any(
            (by_update(other) or len(first_hops(other)) > 1) and (hop, hop.back) not in other.reads
            for other in self._plan.checks
            if not other.on and hop in first_hops(other)
        )

    def is_passed(self, check: Check, walk: Walk) -> bool:
        """Whether a change from further up passes the parent at the end of `walk` without locking
        its row, whose writer may be waiting to climb to the changed one.

        Both then take the lock row, where otherwise the row's own lock would do for its writer.
        A correction that others read would need the row afterwards, and so takes it in its turn.
        """
        hop = walk[-1]
        if check.on or hop.recursive or not (hop.up and self.includes_row(hop.back)):
            return False
        is_read = any(check in self._plan.writers(c) for c in self._plan.checks if c is not check)
        climbs = any(w[:-1] == walk and w[-1].up for w in check.reads if w)
        return climbs and not (by_update(check) and is_read)

    @cached_property
    def passed(self) -> set[Lock]:
        walks = ((check, walk) for check in self._plan.checks for walk in check.reads if walk)
        return {self.of(walk[-1].link) for check, walk in walks if self.is_passed(check, walk)}

    def _ordered(self) -> tuple[Lock, ...]:
        """The order in which a change spreads: from what a rule reads to the rule's own row, and
        from there to the rules that read its target. A writer has its own row before any trigger
        runs, so no other order could be the same for all."""
        earlier: set[tuple[Lock, Lock]] = set()
        for check in self._plan.checks:
            for walk in (walk for walk in check.reads if len(walk) > 1):
                earlier.add((self.of(walk[-1].link), self.of(walk[-2].link)))
            for rule in self._plan.writers(check):
                for walk in filter(None, walks_to(check, rule)):
                    earlier |= {(self.of(h.link), self.of(walk[-1].link)) for h in first_hops(rule)}
        # Where that leaves a choice: shared locks first, and children before their parents.
        locks = list(dict.fromkeys(self._by_link.values()))
        locks.sort(key=lambda lock: (lock.exclusive, lock.table.label, [c.name for c in lock.key]))
        locks = in_dependency_order(locks, lambda a, b: any(b.table == k.child for k in a.links))
        return tuple(in_dependency_order(locks, lambda a, b: (b, a) in earlier))


def _has_parent(link: Link) -> bool:
    names = {column.name for column in link.parent_key}
    return not link.by_value or any(names.issuperset(key) for key in link.parent.unique_keys)


def _needs_turns(hop: Hop, readers: list[Check]) -> bool:
    """Rows that only look something up can pass each other. Rows that are read together cannot."""
    link = hop.link
    if _has_parent(link):
        return not hop.up
    return link.parent == link.child or any(
        _adds_up(check, hop) for check in readers if isinstance(check, BoundRule) and not check.on
    )


def _adds_up(rule: BoundRule, hop: Hop) -> bool:
    parts = (part for instance in rule.rule.instances for part in tree.walk(instance.expr))
    calls = (p for p in parts if isinstance(p, tree.Call) and p.name in ("sum", "count", "avg"))
    return any(
        isinstance(s, tree.Step) and s.test == hop for call in calls for s in tree.walk(call)
    )
