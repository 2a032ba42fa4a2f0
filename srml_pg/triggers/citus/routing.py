"""The trigger functions that all shards share, and how they reach their own group's copies.

Such a function puts the group's schema on the search path, and calls the copies by their bare
names. PL/pgSQL keeps its plans apart for each trigger, so none is planned again for that.
"""

from __future__ import annotations

from srml_pg.plan.quoting import identifier, literal
from srml_pg.plan.tables import Table
from srml_pg.triggers import locks, queue
from srml_pg.triggers.citus.copies import (
    Copies,
    head,
    replaced,
    rewritten,
    tokens,
)
from srml_pg.triggers.objects import SAFE_PATH, Form, Generated, budgeted
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit

_ON_SHARDS = "SET citus.enable_manual_changes_to_shards = on"
"""Citus lets only its own queries write to a shard, and knows nothing of a COPY's triggers or of
deferred ones."""

_PRAGMA = "\n#variable_conflict use_variable"


def enter(form: Form, shard: str) -> str:
    """SQL that chooses the group of the shard with that name. The caller's SET clause undoes it."""
    return f"set_config('search_path', {form.helper('path')}({shard}), true)"


def route(unit: Unit, copies: Copies, made: Generated, reference: Table | None) -> Generated:
    """The shared form of a trigger function, which may be that of a `reference` table."""
    assert made.body and SAFE_PATH in " ".join(head(made).split())
    if not tokens(made.body) & {"srml_rows", "srml_old"}:
        body = _handing_over(copies, made)
    elif reference:
        body = _for_each_group(unit, _by_bare_names(copies, made.body), reference)
    else:
        path = f"shard_path text := {enter(copies.form, 'TG_TABLE_NAME')}"
        body = f"{_PRAGMA}\nDECLARE\n\t{path};\nBEGIN{_by_bare_names(copies, made.body)};\nEND\n"
    return rewritten(copies.form, made, f"{head(made)} {_ON_SHARDS}", body)


def _handing_over(copies: Copies, made: Generated) -> str:
    """Without transition tables, all of the work can be done by a copy."""
    assert made.body
    parameters, arguments = "tg_op text, new anyelement, old anyelement", "TG_OP, NEW, OLD"
    if "NEW.ctid" in tokens(made.body):
        parameters, arguments = f"{parameters}, new_ctid tid", f"{arguments}, NEW.ctid"
    inside = replaced(made.body, lambda token: "new_ctid" if token == "NEW.ctid" else token)
    copies.add(made.name, f"({parameters}) RETURNS anyelement LANGUAGE plpgsql", inside)
    body = Body()
    body.declare("shard_path", f"text := {enter(copies.form, 'TG_TABLE_NAME')}")
    body.add(f"RETURN {identifier(made.name)}({arguments});")
    return body.text()


def _by_bare_names(copies: Copies, body: str) -> str:
    """The function as an inner block. Only it can read the transition tables, so it stays shared.

    It is STABLE and writes nothing itself. It reads a table through a function, which is inlined.
    """

    def bare(token: str) -> str:
        if token in copies.tables:
            name = budgeted(f"{copies.form.prefix}_rows", token)
            returns = f"() RETURNS SETOF {token} LANGUAGE sql STABLE"
            copies.add(name, returns, f"SELECT * FROM {token}")
            return f"{identifier(name)}()"
        return identifier(copies.functions[token]) if token in copies.functions else token

    return replaced(body.removeprefix(_PRAGMA), bare).rstrip().replace("\n", "\n\t")


def _for_each_group(unit: Unit, block: str, table: Table) -> str:
    """Citus writes to a reference table on every node. There it is a change to each group."""
    body = Body()
    word, announced = literal(queue.word(unit, table)), unit.plan.is_linked(table)
    if announced:
        queue.end(unit, body, word)
    body.declare("shard_path", "text")
    loop = f"<<groups>> FOREACH shard_path IN ARRAY {unit.form.helper('local_paths')}() LOOP"
    with body.block(loop, "END LOOP;"):
        body.add("shard_path := set_config('search_path', shard_path, true);")
        if announced:
            body.comment("The statement ends once for each group, so it must also begin as often.")
            locks.call(body, f"{queue.begin(word)} IS NULL")
        body.add(replaced(block, lambda t: "CONTINUE groups;" if t == "RETURN NULL;" else t) + ";")
    queue.finish(unit, body)
    body.add("RETURN NULL;")
    return body.text()
