"""What one check costs a write, read off the translations that its triggers are made from.

"Flat" is a promise: an accepted write reads no more rows as the tables grow. So whatever is not
known to be flat is said to grow.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from srml_pg.expressions import tree
from srml_pg.plan.checks import BoundRule, Check, Hop, Walk
from srml_pg.plan.cycles import only_forbids_cycles
from srml_pg.plan.privileges import missing_indexes
from srml_pg.sqlgen.query import Total
from srml_pg.triggers import pairs
from srml_pg.triggers.unit import Unit


@dataclass(frozen=True)
class Reason:
    grows: bool
    text: str
    remedy: str | None = None


def reasons(unit: Unit, check: Check, walk: Walk) -> list[Reason]:
    """For a change to a row at the end of `walk`: finding the check's rows, then judging each."""
    found = [*_finding(unit, check, walk), *_judging(unit, check)]
    for statement in missing_indexes([check]):
        found.append(Reason(True, "a link has no index, so a whole table is read", statement))
    if check in unit.verdicts.slow:
        found.append(Reason(False, f"each row goes through Python: {unit.verdicts.slow[check]}"))
    if any(not call.trusted or call.digest for call in check.calls):
        found.append(Reason(False, "what its own functions do is not counted"))
    return list(dict.fromkeys(found))


def _leads_to_many(hop: Hop) -> bool:
    if hop.up and not hop.link.by_value:
        return False
    names = {column.name for column in hop.far}
    return not any(names.issuperset(key) for key in hop.table.unique_keys)


def _rows(hop: Hop) -> str:
    names = ", ".join(column.name for column in hop.far)
    return f"every {hop.table.name}" + (f" with the same {names}" if names else "")


def _finding(unit: Unit, check: Check, walk: Walk) -> Iterator[Reason]:
    for back in () if only_forbids_cycles(check) else (hop.back for hop in reversed(walk)):
        if back.recursive:
            yield Reason(True, f"it is judged again on each {_relative(back)}")
        elif _leads_to_many(back) and pairs.narrows(unit, check, walk):
            text = f"it searches {_rows(back)} for those that the changed row bears on"
            yield Reason(True, text, _narrowing_index(back))
        elif _leads_to_many(back):
            remedy = 'If it need hold only when its own row is written, give it on="insert update".'
            if walk[1:] and walk[1] == back:
                remedy = f"If it can be said of the {walk[0].table.name}, put the rule there."
            yield Reason(True, f"it is judged again for {_rows(back)}", remedy)


def _judging(unit: Unit, check: Check) -> Iterator[Reason]:
    if check.local:
        yield Reason(False, "it reads its own row only")
    for walk in filter(None, check.reads):
        hop = walk[-1]
        if not (hop.recursive or _leads_to_many(hop)):
            yield Reason(False, f"it looks up one {hop.table.name}")
        elif kept := _totals_over(unit, check, hop):
            rows = f"each {_relative(hop)}" if hop.recursive else hop.table.name
            yield Reason(False, f"it reads a running total over {rows}")
            if any(total.function in ("min", "max") for total in kept):
                text = f"removing the least or greatest {hop.table.name} reads the others again"
                yield Reason(False, text)
        elif hop.recursive:
            yield Reason(True, f"it reads each {_relative(hop)}")
        else:
            why, remedy = _why_scanned(unit, check, walk)
            yield Reason(True, f"it reads {_rows(hop)}, {why}", remedy)


def _relative(hop: Hop) -> str:
    return f"{hop.table.name} {'above' if hop.up else 'below'} in the tree"


def _totals_over(unit: Unit, check: Check, hop: Hop) -> list[Total]:
    """The running totals that spare the check all reading across `hop`."""
    translation = unit.translations[check]
    if hop.up or hop.link in translation.scanned:
        return []
    locks = (kept.lock for kept in translation.kept if kept.lock.tree == hop.recursive)
    return [total for lock in locks for total in unit.totals[lock] if total.link == hop.link]


def _why_scanned(unit: Unit, check: Check, walk: Walk) -> tuple[str, str | None]:
    hop, child = walk[-1], walk[-1].table.name
    if check in unit.verdicts.slow:
        return "since Python keeps no running total", None
    if unit.plan.warns:
        return "since warn mode keeps no running total", None
    if check.on:
        return 'since a rule with "on" keeps no running total', (
            "Store the total in a column with a rule of its own, and read that."
        )
    if _compares_pairs(check, hop):
        narrowed = pairs.narrows_every(unit, check, walk)
        return "to compare it with the changed row" if narrowed else "once for each of them", (
            f"Put the rule on {child}, and compare with ../{child}[...] and current()."
        )
    if pairs.narrows(unit, check, walk) and (walk[1:] or hop.link.by_value):
        return "to compare it with its own row", _narrowing_index(hop)
    onward = [w[-1] for w in check.reads if w and w[:-1] == walk]
    if any(map(_leads_to_many, (*walk[:-1], *onward))) or walk[2:]:
        middle = (walk[-2] if walk[1:] else hop).table.name
        return "since running totals span one link only", (
            f"Store the intermediate total in a column of {middle}, and read that."
        )
    if (
        not hop.link.parent_key
        or hop.up
        or not (unit.locks.of(hop.link).exclusive and hop.link.casts_exactly)
    ):
        return "since no running total is kept over this link", None
    return f"since it needs more than a sum, count or extreme of values in {child} alone", (
        f"If it totals values that depend on other rows, store them in a column of {child} first."
    )


def _narrowing_index(hop: Hop) -> str:
    first = "".join(f"{column.name}, " for column in hop.far)
    return (
        f"An index on {hop.table.label} ({first}a column that the filter compares) spares it the"
        " rows that the filter rules out."
    )


def _compares_pairs(check: Check, hop: Hop) -> bool:
    def follows(expr: tree.Expr) -> bool:
        return any(isinstance(part, tree.Step) and part.test == hop for part in tree.walk(expr))

    instances = check.rule.instances if isinstance(check, BoundRule) else ()
    parts = (part for instance in instances for part in tree.walk(instance.expr))
    return any(
        isinstance(part, tree.Quantified) and follows(part.source) and follows(part.test)
        for part in parts
    )
