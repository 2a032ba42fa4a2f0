"""What the steps need to know and do about the relatives that a rule reads."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from srml_pg.plan.checks import BoundRule, Check, Hop, Link
from srml_pg.plan.plan import Plan
from srml_pg.plan.tables import Table
from srml_pg.sqlgen.trees import reachable
from srml_pg.triggers.keys import has_key
from srml_pg.triggers.plpgsql import Body


def is_deferrable(link: Link) -> bool:
    """Its foreign key lets a child be without its parent for a while, but not past the commit."""
    return link.constraint is not None and not link.firm


def lacks_parent(check: Check, alias: str, among: Callable[[Link], bool]) -> str | None:
    """The condition that a key on the way from the row `alias` refers to a parent that is not
    there. It is None if the check goes up by no link `among` those meant."""
    tests = []
    for walk in check.reads:
        if walk and walk[-1].up and among(walk[-1].link):
            rows = [alias, *(f"w{n + 1}" for n in range(len(walk)))]
            *steps, last = (_step(*each) for each in zip(walk, rows, rows[1:], strict=False))
            test = _is_orphan(walk[-1], rows[-2])
            if walk[-1].recursive:
                test = f"({test} OR EXISTS ({last} AND {_is_orphan(walk[-1], rows[-1])}))"
            for step in reversed(steps):
                test = f"EXISTS ({step} AND {test})"
            tests.append(f"({test})")
    return f"({' OR '.join(tests)})" if tests else None


def _step(hop: Hop, near: str, far: str) -> str:
    if hop.recursive:
        rows = reachable(hop, near, hop.table.sql, (f"{far}_keys", f"{far}_row"))
        return f"SELECT FROM ({rows}) AS {far} WHERE true"
    return f"SELECT FROM {hop.table.sql} AS {far} WHERE {hop.matches(near, far)}"


def _is_orphan(hop: Hop, row: str) -> str:
    parent = _step(replace(hop, recursive=False), row, "w0")
    return f"{has_key(row, hop.near)} AND NOT EXISTS ({parent})"


def lacks_its_parent(rule: BoundRule, row: str) -> str | None:
    return lacks_parent(rule, row, lambda link: link.constraint is not None)


def readers_on_insert(plan: Plan, rule: BoundRule) -> list[Check]:
    """The rules on insert that use what `rule` gives a new row. A later correction comes too late
    for them, so a value that step 1 has not computed is judged instead, as it was written."""
    if rule.local or (rule.on and "insert" not in rule.on):
        return []
    inserting = (check for check in plan.checks if check is not rule and "insert" in check.on)
    return [check for check in inserting if rule in plan.feeding(check)]


def is_used_at_once(plan: Plan, rule: BoundRule) -> bool:
    """Whether it is an invariant that a rule on the same insert reads."""
    return not rule.on and any(c.table == rule.table for c in readers_on_insert(plan, rule))


def postponed(plan: Plan, table: Table) -> list[BoundRule]:
    """The corrections for which step 1 may queue a row as it was written."""
    return [
        rule
        for rule in plan.corrections
        if rule.table == table
        and (
            is_used_at_once(plan, rule)
            or (lacks_its_parent(rule, "r") and (rule.on or readers_on_insert(plan, rule)))
        )
    ]


def refuse_early_row(body: Body, check: Check, condition: str, hint: str) -> None:
    message = f'rule "{check.id}" cannot take a row of {check.table.label} before its parent'
    body.fail(condition, message, hint)


def open_tables(body: Body, checks: Iterable[Check]) -> None:
    """For checks that a STABLE function is about to judge, such as the evaluator's. Its snapshot
    is older than its wait for a table, and a table that was rewritten meanwhile looks empty."""
    if tables := sorted({walk[-1].table.sql for check in checks for walk in check.reads if walk}):
        body.add(f"LOCK TABLE {', '.join(tables)} IN ACCESS SHARE MODE;")
