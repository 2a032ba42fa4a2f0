"""The schema guard as a worker runs it, where it looks at Citus's empty stand-in for each table.

It must not lock one, nor call a function that does: the same transaction may hold that table
through another connection, as TRUNCATE does.
"""

from __future__ import annotations

import re

from srml_pg.triggers.citus.copies import head, rewritten
from srml_pg.triggers.objects import Form, Generated

_REPLACEMENTS = {
    r"EXECUTE\s+format\('LOCK ONLY [^;]*;": "NULL;",
    # No foreign key is marked as validated there.
    r"\bconvalidated\b": "true",
    # Citus refuses SET EXPRESSION, so a column that is still generated has the expected one.
    r"pg_get_expr\(adbin,\s+adrelid\)": """(SELECT substr(need, length(start) + 1)
      FROM unnest(needs) need, format('column %s AS ', attname) start
      WHERE starts_with(need, start))""",
    # Of the view's text, only the columns that it selects under another name matter.
    r"pg_get_viewdef\(anchor\)": """concat((SELECT string_agg(format(' AS %I,', own.attname), '')
      FROM regexp_matches(ev_action::text,
        ':resno ([0-9]+) :resname [^:]*:[^:]*:[^:]*:resorigcol ([0-9]+)', 'g') AS target
      JOIN pg_attribute own ON (own.attrelid, own.attnum) = (anchor, target[1]::int2)
      JOIN pg_attribute source ON (source.attrelid, source.attnum) = (t, target[2]::int2)
      WHERE own.attname <> source.attname))""",
}


def for_workers(form: Form, guard: Generated) -> Generated:
    """It also checks how the tables are distributed."""
    body = guard.body or ""
    for pattern, replacement in _REPLACEMENTS.items():
        body = re.sub(pattern, replacement, body)
    body = f"\nBEGIN\nPERFORM {form.helper('require_layout')}();{body.rstrip()};\nEND\n"
    return rewritten(form, guard, head(guard), body)
