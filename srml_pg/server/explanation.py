"""`srml-pg explain` for a stored rule set."""

from __future__ import annotations

import json
from dataclasses import replace

from srml_pg.plan.catalog import Catalog
from srml_pg.server import stored_rulesets
from srml_pg.server.builder import as_it_was, build
from srml_pg.server.cancellation import interruptible
from srml_pg.server.database import fetch, holds
from srml_pg.server.errors import fail
from srml_pg.triggers.explanation import explain


@interruptible()
def of_ruleset(name: str | None) -> str:
    """With the rule sets that share its tables. One that is off is explained as if enforced."""
    if not holds("has_table_privilege(srml._writer(), 'srml.rulesets', 'SELECT')"):
        fail("42501", "permission denied for table rulesets")
    row = stored_rulesets.row(name)
    if row.enforcement == "off":
        row = replace(row, enforcement="enforce")
    groups = build([as_it_was(row)], Catalog(fetch))
    return json.dumps(explain([unit for group in groups for _, unit in group.units]))
