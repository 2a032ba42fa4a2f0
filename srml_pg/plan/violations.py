"""The part of a violation that is known before any row is seen.

Python and generated SQL each add the row's key and values to it. `sql/10_runtime.sql` then
withholds what the reader may not see, by the columns listed under "needs", and words the error.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from srml_pg.plan.checks import BoundRule, Check, Reads
from srml_pg.plan.plan import Plan
from srml_pg.plan.tables import Table


def template(plan: Plan, check: Check, instance: int = 0) -> dict[str, Any]:
    table, target = check.table, check.target
    needs = {
        "key": _named(table, table.key),
        "found": _named(table, [target.name] if target else []),
        "expected": _read(check, check.reads),
    }
    report: dict[str, Any] = {
        "rank": plan.number(check),
        "ruleset": check.ruleset,
        "rule": check.id,
        "schema": table.schema,
        "table": table.name,
        "target": target.name if target else None,
        "compares": isinstance(check, BoundRule) and not check.rule.asserts,
        "needs": needs,
    }
    if isinstance(check, BoundRule):
        parts = check.rule.instances[instance].message
        report["plain"] = "".join(part if isinstance(part, str) else "?" for part in parts)
        if not all(isinstance(part, str) for part in parts):
            reads = _read(check, check.message_reads)
            needs["message"] = sorted([*needs["found"], *reads])
    return report


def unsettled(plan: Plan, rule: BoundRule, how: str = "") -> dict[str, Any]:
    """The violation for corrections that keep changing each other's results."""
    names = ", ".join(other.id for other in plan.cycle_of(rule))
    message = f"Corrections never settle{how}: {names}"
    hint = "A correction must not change what it is computed from, even by way of other rows."
    texts = {"plain": message, "hint": hint}
    return {**template(plan, rule), "compares": False, "needs": {}, **texts}


def _named(table: Table, names: Iterable[str]) -> list[tuple[str, str, str]]:
    return [(table.schema, table.name, name) for name in names]


def _read(check: Check, reads: Reads) -> list[tuple[str, str, str]]:
    named = (_named(check.table_at(w), (c.name for c in columns)) for w, columns in reads.items())
    return sorted({name for names in named for name in names})
