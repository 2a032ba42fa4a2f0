"""Correcting rows other than the one being written, by UPDATE."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from srml_pg.plan import violations
from srml_pg.plan.checks import BoundRule, Check, Walk
from srml_pg.plan.plan import Plan, walks_to
from srml_pg.plan.quoting import literal
from srml_pg.triggers import logbook, storing, vouching
from srml_pg.triggers.objects import BY_INDEX
from srml_pg.triggers.rows import Code, Keys, Rows, rows_of, select_list

MAX_DEPTH = 100
"""How far corrections may climb from row to row before they are taken to go round in a circle."""

_MAX_TARGETS = 49
"""In one UPDATE. Each takes two of the 100 arguments that a function can have."""


@dataclass(frozen=True)
class Fix:
    """Conditions that tell how the correction of some rows went."""

    keys: Keys
    doubt: str
    """Some may still break a correcting rule. Otherwise they need no second look, since the
    UPDATE's own triggers have judged the rows that it changed."""
    updated_all: str


def by_update(check: Check) -> bool:
    return check.corrects and not check.local and not check.on


def give_up(code: Code, rules: Sequence[BoundRule], how: str = "") -> None:
    listed = [literal(json.dumps(violations.unsettled(code.plan, rule, how))) for rule in rules]
    code.body.add(f"PERFORM {code.form.helper('refuse')}(ARRAY[{', '.join(listed)}]::jsonb[]);")


def ask_python(code: Code, rule: BoundRule, row: str, old: str | None, stored: str | None) -> str:
    """NULL where the rule needs no correction, else an array of the one value to write."""
    images = ", ".join(code.verdicts.image(rule.table, alias) for alias in (row, old, stored))
    return f"srml._wanted({literal(code.form.evaluator)}, {code.plan.number(rule)}, {images})"


def fix(code: Code, affected: dict[Check, Keys], *, locked: bool) -> list[Fix]:
    """Corrects the affected rows, with one UPDATE for each table where it can."""
    groups: list[list[BoundRule]] = []
    for rule in code.plan.corrections:
        if rule in affected and by_update(rule):
            fitting = (g for g in groups if g[0].table == rule.table and len(g) < _MAX_TARGETS)
            group = next((g for g in fitting if all(r.target != rule.target for r in g)), None)
            if group is None:
                groups.append([rule])
            else:
                group.append(rule)
    fixes = []
    for rules in groups:
        own = {rule: affected[rule] for rule in rules}
        fixes.append(_fix(code, rules, code.union(own.values()), own if locked else {}))
    return fixes


def _fix(code: Code, rules: list[BoundRule], keys: Keys, locked: dict[BoundRule, Keys]) -> Fix:
    body, table = code.body, keys.table
    targets = [rule.target for rule in rules if rule.target]
    needed = " OR ".join(f'r."#fix{n}"' for n in range(len(rules)))
    doubtful = " OR ".join(f'NOT (r."#fix{n}" OR r."#holds{n}")' for n in range(len(rules)))
    found = body.variable("rows", f"{code.key_type(table, keys.columns)}[]")
    arrays = {code.key_value(table, keys.columns, [f"r.{c.sql}" for c in keys.columns]): found}
    for n, target in enumerate(targets):
        if len(rules) > 1:
            arrays[f'r."#fix{n}"'] = body.variable("fixes", "bool[]")
        arrays[f'r."#value{n}"'] = body.variable("values", f"{target.base}[]")
    doubt = body.variable("doubt", "bool")
    for case in code.cases(keys):
        if case.single:
            first, *others = (f"ARRAY[{sql}]" for sql in arrays)
            listed = [f"CASE WHEN {needed} THEN {first} END", *others, doubtful]
        else:
            listed = [f"array_agg({sql}) FILTER (WHERE {needed})" for sql in arrays]
            listed.append(f"bool_or({doubtful})")
        into = ", ".join([*arrays.values(), doubt])
        wanted = _wanted(code, rules, rows_of(case))
        body.add(f"SELECT {', '.join(listed)}\nINTO {into}\nFROM {wanted};")
    with body.when(f"{found} IS NOT NULL"):
        with body.when(f"pg_trigger_depth() > {MAX_DEPTH}"):
            give_up(code, rules, f" within {MAX_DEPTH} steps from row to row")
        for n, rule in enumerate(rules):
            if logbook.logs(code, rule):
                rest = f'\nFROM {wanted} WHERE r."#fix{n}"'
                logbook.note(code, rule, "r", f'r."#value{n}"', rest, deeper=1)
        with vouching.vouch(code, keys, locked):
            storing.call(code, keys, targets, list(arrays.values()), doubt)
    return Fix(keys, doubt, f"cardinality({found}) = cardinality({keys.variable}) AND NOT {doubt}")


def _wanted(code: Code, rules: list[BoundRule], rows: Rows) -> str:
    """The rows, each with whether every rule holds, whether it corrects the row, and to what."""
    query, table = code.verdicts.query(), rows.table
    outputs, asked, shown = [], "", {*table.identity}
    for n, rule in enumerate(rules):
        assert rule.target
        sql, base = code.verdicts.correcting(rule, query), rule.target.base
        present = f" ELSE r.{rule.target.sql}::{base}" if len(rules) > 1 else ""
        needed, value = (
            sql.needed,
            f"(CASE WHEN {sql.needed} THEN {sql.value}{present} END)::{base}",
        )
        if sql.unsure:
            answer = f"CASE WHEN {sql.unsure} THEN {ask_python(code, rule, 'r', None, 'r')} END"
            asked += f"\nCROSS JOIN LATERAL (SELECT {answer} OFFSET 0) AS p{n}(answer)"
            needed = f"({needed} OR p{n}.answer IS NOT NULL)"
            value = f"CASE WHEN p{n}.answer IS NULL THEN {value} ELSE p{n}.answer[1]::{base} END"
        holds = code.verdicts.holds([rule], query)
        outputs += [f'{holds} AS "#holds{n}"', f'{needed} AS "#fix{n}"', f'{value} AS "#value{n}"']
        if logbook.logs(code, rule):
            shown |= {rule.target, *map(table.column, table.key)}
    listed = ",\n".join([select_list("r", shown), *outputs])
    return f"(SELECT {listed}\nFROM {rows.source} {query.joins}{asked}\nOFFSET 0) AS r"


def upstream(plan: Plan, check: Check, deferred: bool) -> Iterator[tuple[Walk, BoundRule]]:
    """The corrections by UPDATE whose results `check` reads, directly or through a row's own."""
    pending: list[tuple[Walk, Check]] = [((), check)]
    for start, reader in pending:
        for rule in dict.fromkeys(plan.writers(reader)):
            if rule.on or (rule.deferred and not deferred):
                continue
            for walk in walks_to(reader, rule):
                found = ((*start, *walk), rule)
                if by_update(rule):
                    yield found
                elif found not in pending:
                    pending.append(found)


def catch_up(code: Code, needs: Sequence[tuple[Rows, Walk, BoundRule]]) -> None:
    """Makes corrections that a trigger still to fire in this statement would have made.

    PostgreSQL has no hook after a statement's last trigger. So before a row is refused, all that
    it reads is corrected, deepest first, and it is judged again.
    """
    calls = [(rule, code.identities(code.follow(rows, walk))) for rows, walk, rule in needs]
    for rule, keys in sorted(dict.fromkeys(calls), key=lambda c: code.plan.corrections.index(c[0])):
        with code.body.when(keys.present):
            code.body.add(f"PERFORM {_catching_up(code, rule)}({keys.variable});")


def _catching_up(outer: Code, rule: BoundRule) -> str:
    code, table, order = Code(outer.objects), rule.table, outer.plan.corrections
    signature = f"(wanted {code.key_type(table, table.identity)}[]) RETURNS void"
    name = code.objects.name(table, "settle", rule.ruleset, rule.id, signature)
    if code.objects.has(name):
        return code.form.qualified(name)
    keys = Keys("wanted", table, table.identity)
    earlier = order[: order.index(rule)]
    needs = upstream(code.plan, rule, rule.deferred)
    catch_up(code, [(rows_of(keys), walk, other) for walk, other in needs if other in earlier])
    _fix(code, [rule], keys, {})
    comment = f"Applies the correction {rule.id} to rows of {table.label}"
    return code.objects.function(name, signature, (BY_INDEX,), code.body.text(), comment)
