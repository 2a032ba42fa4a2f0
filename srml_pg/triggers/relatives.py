"""What the steps need to know and do about the relatives that a rule reads."""

from __future__ import annotations

from collections.abc import Callable, Iterable

from srml_pg.plan.checks import BoundRule, Check, Link
from srml_pg.plan.plan import Plan
from srml_pg.plan.tables import Table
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
            steps = [
                f"SELECT FROM {hop.table.sql} AS {far} WHERE {hop.matches(near, far)}"
                for hop, near, far in zip(walk, rows, rows[1:], strict=False)
            ]
            test = f"{has_key(rows[-2], walk[-1].near)} AND NOT EXISTS ({steps.pop()})"
            for step in reversed(steps):
                test = f"EXISTS ({step} AND {test})"
            tests.append(f"({test})")
    return f"({' OR '.join(tests)})" if tests else None


def lacks_its_parent(rule: BoundRule, row: str) -> str | None:
    return lacks_parent(rule, row, lambda link: link.constraint is not None)


def is_relied_on(plan: Plan, rule: BoundRule) -> bool:
    """Whether a rule with `on` uses what `rule` gives a new row, and would miss a later correction.

    That is an UPDATE of the row, which only the same table's rules on update see.
    """
    if rule.on and "insert" not in rule.on:
        return False
    return any(
        "update" not in check.on and rule in plan.feeding(check)
        if check.table == rule.table
        else rule in plan.writers(check)
        for check in plan.checks
        if check is not rule and "insert" in check.on
    )


def postponed(plan: Plan, table: Table) -> list[BoundRule]:
    """The corrections for which a row that comes before its parent is queued, as it was written."""
    own = (rule for rule in plan.corrections if rule.table == table and lacks_its_parent(rule, "r"))
    return [rule for rule in own if rule.on or is_relied_on(plan, rule)]


def waits_for_parent(check: Check) -> str | None:
    """For an assertion on insert or update, the condition that the row `r` has come too early."""
    applies = check.on and not (check.corrects or check.deferred or "delete" in check.on)
    return lacks_parent(check, "r", is_deferrable) if applies else None


def open_tables(body: Body, checks: Iterable[Check]) -> None:
    """For checks that a STABLE function is about to judge, such as the evaluator's. Its snapshot
    is older than its wait for a table, and a table that was rewritten meanwhile looks empty."""
    if tables := sorted({walk[-1].table.sql for check in checks for walk in check.reads if walk}):
        body.add(f"LOCK TABLE {', '.join(tables)} IN ACCESS SHARE MODE;")
