"""Spares a build the generator, for plans whose objects are in place already.

Generated objects depend only on a plan, its tables and the engine. Once they have been seen to be
right, a receipt is made: an empty function, named for a hash of all those inputs, that holds a hash
of what the catalog says of the objects. A later build binds its rules afresh and hashes the catalog
afresh. If it finds that name with that hash, generating would give what is there. A receipt that is
missing or out of date costs only time.

It is a function because only a superuser can replace one of ours, where `pg_write_all_data` may
write to any table.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass

from srml_pg.server.database import fetch, query, texts

_RECEIPTS = f"""
SELECT p.proname, p.prosrc FROM pg_proc p JOIN pg_roles r ON r.oid = p.proowner AND r.rolsuper
WHERE p.pronamespace = 'srml'::regnamespace AND p.proname = ANY (ARRAY({texts(1)}::name))"""

# By names, which a restore keeps. Each subquery follows an index, however stale the statistics.
_STATES = """
SELECT encode(sha256(convert_to(ARRAY(
    SELECT concat_ws(' ', o.name, ARRAY(
        SELECT (sha256(convert_to(p.prosrc, 'UTF8')), p.prosecdef, p.provolatile, p.proconfig,
                p.proowner::regrole, p.proacl, ARRAY(
            SELECT (SELECT (t.tgrelid::regclass, t.tgname, t.tgenabled, t.tgtype, t.tgargs,
                            t.tgattr, t.tgqual, t.tgoldtable, t.tgnewtable, t.tginitdeferred)::text
                    FROM pg_trigger t WHERE t.oid = d.objid)
            FROM pg_depend d WHERE p.prorettype = 'trigger'::regtype
              AND (d.refclassid, d.refobjid) = (p.tableoid, p.oid)
              AND d.classid = 'pg_trigger'::regclass ORDER BY 1))::text
        FROM pg_proc p WHERE p.proname = o.name::name AND p.pronamespace = 'srml'::regnamespace
        UNION ALL
        SELECT (c.relkind, c.relowner::regrole, c.relacl)::text
        FROM pg_class c WHERE c.relname = o.name::name AND c.relnamespace = 'srml'::regnamespace))
    FROM json_array_elements_text($1::json) AS o(name))::text, 'UTF8')), 'hex')"""


@dataclass(frozen=True)
class Receipt:
    names: list[str]
    """Of the plan's objects."""
    slow: list[str | None]
    """For each check, why it needs Python."""
    state: str

    @property
    def body(self) -> str:
        return "".join(f"\n-- {line}" for line in json.dumps(asdict(self), indent=0).split("\n"))


def state(names: Sequence[str]) -> str:
    """A hash of these objects as they are now, with their owners, privileges and triggers."""
    return fetch(_STATES, [json.dumps(names)])[0]


def valid(names: Sequence[str]) -> dict[str, Receipt]:
    """Those of the receipts `names` that exist, and whose objects are as they were."""
    found = {}
    for row in query(_RECEIPTS, json.dumps(names)):
        try:
            receipt = Receipt(**json.loads(row["prosrc"].replace("\n-- ", "")))
        except (ValueError, TypeError):
            continue
        if state(receipt.names) == receipt.state:
            found[row["proname"]] = receipt
    return found
