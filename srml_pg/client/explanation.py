"""What writes would wake, lock and cost under a rule file, or do under a stored rule set."""

from __future__ import annotations

import json
from typing import Any

from srml_pg.client.compiled import reading_catalog
from srml_pg.client.connections import Connection
from srml_pg.plan.binder import bind
from srml_pg.plan.catalog import Catalog
from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import Plan, by_linked_tables
from srml_pg.plan.privileges import by_owner
from srml_pg.rules.model import Definition
from srml_pg.triggers.explanation import explain
from srml_pg.triggers.generate import generate
from srml_pg.triggers.objects import Form

Explanation = list[dict[str, Any]]


def of_ruleset(conn: Connection, name: str) -> Explanation:
    ((text,),) = conn.execute("SELECT srml._explain(%s)", [name])
    found: Explanation = json.loads(text)
    return found


def of_definition(conn: Connection, name: str, definition: Definition) -> Explanation:
    """As the extension would enforce it, if it were the only rule set. srml need not be there."""
    with reading_catalog(conn) as (fetch, search_path):
        checks = bind(name, definition, Catalog(fetch), search_path).checks
    form = Form("srml", "_g", "_", evaluator="plan")
    return explain(
        [
            generate(Plan(own, warns), form)
            for linked in by_linked_tables(checks)
            for warns in (False, True)
            for own in by_owner(c for c in linked if _only_warns(c) == warns).values()
        ]
    )


def _only_warns(check: Check) -> bool:
    return isinstance(check, BoundRule) and check.rule.severity == "warning"
