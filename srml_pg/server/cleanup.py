"""Removes generated objects that are no longer wanted, without waiting for readers.

Dropping a trigger or a table waits for every reader, pg_dump included, and all newer readers queue
behind it. So where one is in the way the trigger's function is emptied, which needs no lock, and
a later load drops what is left.
"""

from __future__ import annotations

import json

import plpy

from srml_pg.plan.quoting import identifier, literal
from srml_pg.server.database import execute, fetch, query, texts
from srml_pg.server.errors import fail
from srml_pg.server.load_locks import attempt
from srml_pg.triggers.installed import PresentTrigger, present_objects, present_triggers

_RETIRED = "Does nothing. It was in use when its rule went, and a later load will drop it"

_LEFT_OVER = f"""
SELECT coalesce(p.proname, c.relname)::text FROM pg_description d
LEFT JOIN pg_proc p ON (d.classoid, d.objoid) = (p.tableoid, p.oid)
LEFT JOIN pg_type t ON (d.classoid, d.objoid) = (t.tableoid, t.oid)
LEFT JOIN pg_class c ON (d.classoid, d.objoid) = (c.tableoid, c.oid) OR c.oid = t.typrelid
WHERE d.description = {literal(_RETIRED)}
  AND coalesce(p.pronamespace, c.relnamespace) = 'srml'::regnamespace"""

_DEFERRED = f"""
SELECT t.tgrelid::regclass::text AS relation, t.tgname FROM pg_trigger t
JOIN pg_proc p ON p.oid = t.tgfoid AND p.pronamespace = 'srml'::regnamespace
WHERE t.tgdeferrable AND p.proname = ANY (ARRAY({texts(1)}::name))"""


class _Undo(Exception):
    pass


def left_over() -> set[str]:
    return set(fetch(_LEFT_OVER, ()))


def retire(names: set[str]) -> None:
    busy: set[str] = set()
    for trigger in present_triggers(fetch, "srml", names):
        if not trigger.copied and (trigger.on in busy or not attempt(drop(trigger))):
            busy.add(trigger.on)
    present = present_objects(fetch, "srml", names).values()
    waited = False  # Whoever reads one table of ours is a dump, and reads them all.
    for kind in ("FUNCTION", "TABLE", "SEQUENCE", "TYPE"):
        alike = [each for each in present if each.kind == kind]
        # One type may be made of another, so they go in one statement.
        listed = ", ".join(f"srml.{identifier(each.name)}" for each in alike)
        if kind == "TYPE" and alike and not waited and attempt(f"DROP TYPE {listed}"):
            continue
        for found in alike:
            what = f"{kind} srml.{identifier(found.name)}"
            if not waited and attempt(f"DROP {what}"):
                continue
            waited = kind != "FUNCTION"
            if kind == "FUNCTION" and present_triggers(fetch, "srml", [found.name]):
                execute(
                    f"CREATE OR REPLACE {what}() RETURNS trigger LANGUAGE plpgsql"
                    " AS 'BEGIN RETURN NEW; END'"
                )
            execute(f"COMMENT ON {what} IS {literal(_RETIRED)}")
    if busy or waited:
        plpy.notice(
            "some triggers or tables that srml no longer needs are in use. They now do nothing",
            hint="The next write to srml.rulesets drops them, even one that changes no row.",
        )


def drop(trigger: PresentTrigger) -> str:
    return f"DROP TRIGGER {identifier(trigger.name)} ON {trigger.on}"


def require_nothing_pending(names: set[str]) -> None:
    """Rows that this transaction has queued for these functions would never be judged."""
    for row in query(_DEFERRED, json.dumps(list(names))):
        try:
            with plpy.subtransaction():  # ALTER TABLE refuses a table that has pending events.
                name = identifier(row["tgname"])
                attempt(f"ALTER TABLE {row['relation']} DISABLE TRIGGER {name}")
                raise _Undo
        except _Undo:
            pass
        except plpy.spiexceptions.ObjectInUse:
            fail(
                "55006",
                "this transaction has written rows that still wait for a deferred rule",
                "Run SET CONSTRAINTS ALL IMMEDIATE first.",
            )
