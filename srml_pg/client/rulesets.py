"""Storing rule files in `srml.rulesets`."""

from __future__ import annotations

from srml_pg.client.connections import Connection, run_script
from srml_pg.client.rulefiles import Source, includes_prefix, is_for_documents, rows_for
from srml_pg.plan.quoting import literal

ENFORCEMENTS = ("enforce", "warn", "off")


def load(conn: Connection, name: str, source: Source, *, enforcement: str | None = None) -> None:
    """Create or replace the rule set `name`, inside the caller's transaction.

    `source` is a path, or the XML itself as text or bytes. The local files that it includes are
    stored with it. A rule set that exists keeps its enforcement unless one is given. A new one
    is enforced, unless it is Schematron.
    """
    run_script(conn, load_script(name, source, enforcement=enforcement))


def drop(conn: Connection, name: str) -> None:
    """Delete a rule set and the files that were stored with it, if they exist."""
    run_script(conn, drop_script(name))


def load_script(name: str, source: Source, *, enforcement: str | None = None) -> str:
    """The statements that `load` runs. They belong in one transaction."""
    if enforcement is not None and enforcement not in ENFORCEMENTS:
        raise ValueError(f"enforcement is one of {', '.join(ENFORCEMENTS)}, not {enforcement!r}")
    main = _name(name)
    rows = rows_for(name, source)
    first = "off" if is_for_documents(rows[name]) else "enforce"
    values = ",\n".join(
        f"({literal(row)}, {literal(enforcement or first) if row == name else literal('off')},"
        f" {literal(text)})"
        for row, text in rows.items()
    )
    kept = "excluded" if enforcement else "stored"
    # One statement, because a new rule file need not fit the old includes, nor the reverse.
    return (
        f"INSERT INTO srml.rulesets AS stored (name, enforcement, xsd) VALUES\n{values}\n"
        f"ON CONFLICT (name) DO UPDATE SET xsd = excluded.xsd, enforcement = {kept}.enforcement\n"
        f"WHERE stored.name = {main} OR stored.xsd <> excluded.xsd;\n"
        f"DELETE FROM srml.rulesets WHERE {_is_include_of(name)}\n"
        f"AND name NOT IN ({', '.join(map(literal, rows))});\n"
    )


def drop_script(name: str) -> str:
    return f"DELETE FROM srml.rulesets WHERE name = {_name(name)} OR ({_is_include_of(name)});\n"


def _is_include_of(name: str) -> str:
    return f"pg_catalog.starts_with(name, {literal(includes_prefix(name))}) AND enforcement = 'off'"


def _name(name: str) -> str:
    if not name or "\0" in name:
        raise ValueError(f"{name!r} cannot be the name of a rule set")
    return literal(name)
