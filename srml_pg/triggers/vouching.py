"""Spares a correction's own UPDATE from computing the same rule a second time.

The trigger that makes the UPDATE holds the locks, has just computed the value, and checks that it
was stored. It tells the UPDATE's triggers so through a setting, which is undone with any error.
Anyone can write a setting, so it must also hold a random number that was left in this session's
`currval` of a sequence that only the owner can use.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from srml_pg.plan.checks import BoundRule, Check
from srml_pg.plan.plan import rereads_target
from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.triggers.objects import Generated, digest
from srml_pg.triggers.rows import Code, Keys

_SETTING = "'srml.voucher'"


@contextmanager
def vouch(code: Code, keys: Keys, locked: dict[BoundRule, Keys]) -> Iterator[None]:
    """Around an UPDATE of rows among `keys`. `locked` has, for each rule, those of them for which
    it is locked and will be judged; a rule is vouched for only if that is all of them."""
    tags = ", ".join(
        f"CASE WHEN cardinality({own.variable}) = cardinality({keys.variable})"
        f" THEN '{_tag(code, rule)}' END"
        if own != keys
        else f"'{_tag(code, rule)}'"
        for rule, own in locked.items()
        if _holds_once_stored(code, rule)
    )
    if not tags:
        yield
        return
    voucher = code.body.shared("voucher", "text")
    secret = f"setval({_sequence(code, keys.table)}, uuid_hash_extended(gen_random_uuid(), 0))"
    value = f"concat({tags}, ' ', pg_trigger_depth() + 1, ':', {secret})"
    code.body.add(f"{voucher} := set_config({_SETTING}, {value}, true);")
    yield
    code.body.add(f"{voucher} := set_config({_SETTING}, '', true);")


def vouched(code: Code, check: Check) -> str | None:
    """A variable that is true if this UPDATE's change to the check's target is vouched for."""
    if not (isinstance(check, BoundRule) and _holds_once_stored(code, check)):
        return None
    sequence, setting = _sequence(code, check.table), f"current_setting({_SETTING}, true)"
    declaration = (
        f"bool := CASE WHEN strpos({setting}, '{_tag(code, check)}') > 0"
        f" AND {code.form.helper('is_private')}({sequence})"
        f" THEN split_part({setting}, ' ', 2) = concat(pg_trigger_depth(), ':',"
        f" currval({sequence}))"
        " ELSE false END"
    )
    return code.body.shared(f"vouched_for_{code.plan.number(check)}", declaration)


def _holds_once_stored(code: Code, rule: BoundRule) -> bool:
    rivals = [r for r in code.plan.corrections if (r.table, r.target) == (rule.table, rule.target)]
    return (
        rivals == [rule]
        and not (rule.local or rule.on or code.plan.warns or rereads_target(rule))
        and all(walk[-1].table != rule.table for walk in rule.reads if walk)
    )


def _tag(code: Code, rule: BoundRule) -> str:
    return "#" + digest(code.form.prefix, rule.ruleset, rule.id, length=12)


def _sequence(code: Code, table: Table) -> str:
    name = code.objects.name(table, "voucher")
    create = f"CREATE UNLOGGED SEQUENCE {code.form.qualified(name)} MINVALUE {-(2**63)}"
    made = Generated("SEQUENCE", name, create, f"Marks our own corrections of {table.label}")
    return f"{literal(code.objects.add(made))}::regclass"
