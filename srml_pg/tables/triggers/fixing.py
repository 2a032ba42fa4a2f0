"""Correcting rows other than the one being written, by UPDATE."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence

from srml_pg.tables import reports
from srml_pg.tables.bound import BoundRule, Check, Walk
from srml_pg.tables.catalog import Column, Table
from srml_pg.tables.plan import Plan, walks_to
from srml_pg.tables.quoting import literal
from srml_pg.tables.triggers import logbook
from srml_pg.tables.triggers.objects import BY_INDEX, user_path
from srml_pg.tables.triggers.rows import Code, Keys, Rows, collate, key_names, rows_of, select_list

MAX_DEPTH = 100
"""How far corrections may climb from row to row before they are taken to go round in a circle."""


def by_update(check: Check) -> bool:
    return check.corrects and not check.local and not check.on


def give_up(code: Code, rules: Sequence[BoundRule]) -> None:
    listed = [literal(json.dumps(reports.unsettled(code.plan, rule))) for rule in rules]
    code.body.add(f"PERFORM {code.form.helper('refuse')}(ARRAY[{', '.join(listed)}]::jsonb[]);")


def ask_python(code: Code, rule: BoundRule, row: str, old: str | None, stored: str | None) -> str:
    """NULL where the rule needs no correction, else an array of the one value to write."""
    images = ", ".join(code.verdicts.image(rule.table, alias) for alias in (row, old, stored))
    return f"srml._wanted({literal(code.form.evaluator)}, {code.plan.number(rule)}, {images})"


def fix(code: Code, affected: dict[Check, Keys]) -> list[str]:
    """Corrects the affected rows, with one UPDATE for each table where it can.

    Gives conditions under which some of them may still break a correcting rule. Otherwise they
    need no second look, since the UPDATE's own triggers have judged the rows that it changed.
    """
    groups: list[list[BoundRule]] = []
    for rule in code.plan.corrections:
        if rule in affected and by_update(rule):
            fitting = (g for g in groups if g[0].table == rule.table)
            group = next((g for g in fitting if all(r.target != rule.target for r in g)), None)
            if group is None:
                groups.append([rule])
            else:
                group.append(rule)
    return [_fix(code, rules, code.union(affected[rule] for rule in rules)) for rules in groups]


def _fix(code: Code, rules: list[BoundRule], keys: Keys) -> str:
    body, table = code.body, keys.table
    targets = [rule.target for rule in rules if rule.target]
    wanted = _wanted(code, rules, rows_of(keys))
    needed = " OR ".join(f'r."#fix{n}"' for n in range(len(rules)))
    arrays = {
        code.key_value(table, keys.columns, [f"r.{c.sql}" for c in keys.columns]): body.variable(
            "rows", f"{code.key_type(table, keys.columns)}[]"
        )
    }
    for n, target in enumerate(targets):
        if len(rules) > 1:
            arrays[f'r."#fix{n}"'] = body.variable("fixes", "bool[]")
        arrays[f'r."#value{n}"'] = body.variable("values", f"{target.base}[]")
    doubt = body.variable("doubt", "bool")
    found = next(iter(arrays.values()))
    with body.when(keys.present):
        listed = "".join(f"array_agg({sql}) FILTER (WHERE {needed}), " for sql in arrays)
        body.add(
            f'SELECT {listed}bool_or(r."#doubt")\n'
            f"INTO {', '.join(arrays.values())}, {doubt}\nFROM {wanted};"
        )
        with body.when(f"{found} IS NOT NULL"):
            with body.when(f"pg_trigger_depth() > {MAX_DEPTH}"):
                give_up(code, rules)
            for n, rule in enumerate(rules):
                if logbook.logs(code, rule):
                    rest = f'\nFROM {wanted} WHERE r."#fix{n}"'
                    logbook.note(code, rule, "r", f'r."#value{n}"', rest, deeper=1)
            store = _store(code, table, keys, targets)
            body.add(f"{doubt} := NOT {store}({', '.join(arrays.values())}) OR {doubt};")
    return doubt


def _wanted(code: Code, rules: list[BoundRule], rows: Rows) -> str:
    """The rows, each with whether every rule corrects it, to what, and whether one cannot."""
    query = code.verdicts.query()
    outputs, doubts, asked = [], [], ""
    for n, rule in enumerate(rules):
        assert rule.target
        sql = code.verdicts.correcting(rule, query)
        needed, value = sql.needed, f"CASE WHEN {sql.needed} THEN {sql.value} END"
        doubts.append(f"NOT ({needed} OR {code.verdicts.holds([rule], query)})")
        if sql.unsure:
            answer = ask_python(code, rule, "r", None, "r")
            asked += f"\nCROSS JOIN LATERAL (SELECT CASE WHEN {sql.unsure} THEN {answer} END"
            asked += f" OFFSET 0) AS p{n}(answer)"
            needed = f"({needed} OR p{n}.answer IS NOT NULL)"
            value = f"coalesce(p{n}.answer[1]::{rule.target.base}, ({value})::{rule.target.base})"
        outputs.append(f'{needed} AS "#fix{n}",\n({value})::{rule.target.base} AS "#value{n}"')
    table = rows.table
    shown = {*table.identity}
    for rule in rules:
        if logbook.logs(code, rule) and rule.target:
            shown |= {rule.target, *map(table.column, table.key)}
    listed = ",\n".join([select_list("r", shown), *outputs])
    return (
        f'(SELECT {listed},\n{" OR ".join(doubts)} AS "#doubt"\n'
        f"FROM {rows.source} {query.joins}{asked}\nOFFSET 0) AS r"
    )


def _store(code: Code, table: Table, keys: Keys, targets: list[Column]) -> str:
    """A function that makes the UPDATE, and tells whether every value was stored as given.

    Its search path is wider than the others', so it qualifies all that it uses.
    """
    types = [code.key_type(table, keys.columns)]
    names, assignments, kept = [key_names(keys.columns)], [], []
    for n, target in enumerate(targets):
        value, base = f"v.value{n}", f"r.{target.sql}::{target.base}"
        if len(targets) > 1:
            types.append("bool")
            names.append(f"fix{n}")
            value = f"CASE WHEN v.fix{n} THEN {value} ELSE {base} END"
        types.append(target.base)
        names.append(f"value{n}")
        assignments.append(f"{target.sql} = {value}")
        kept.append(
            f"pg_catalog.array_eq(ARRAY[{base}], ARRAY[{value}])"
            if target.base == "numeric"
            else f"pg_catalog.record_image_eq(ROW({base}), ROW({value}))"
        )
    arrays = ", ".join(f"pg_catalog.unnest((SELECT ${n}))" for n in range(1, len(types) + 1))
    same = " AND ".join(
        f"{c.of('r')} {'OPERATOR(pg_catalog.=)' if c.equals == '=' else c.equals} v.k{n}{collate(c)}"
        for n, c in enumerate(keys.columns, 1)
    )
    count = "pg_catalog.cardinality($1)"
    # The LIMIT removes nothing. It has the planner expect one row, and so probe the index.
    body = (
        "\nDECLARE\n    stored int8;\nBEGIN\n    WITH changed AS (\n"
        f"        UPDATE {table.sql} AS r SET {', '.join(assignments)}\n"
        f"        FROM (SELECT * FROM ROWS FROM ({arrays}) AS u({', '.join(names)})\n"
        f"              LIMIT (SELECT {count})) AS v\n"
        f"        WHERE {same}\n"
        f"        RETURNING {' AND '.join(kept)} AS kept)\n"
        "    SELECT pg_catalog.count(*) INTO stored FROM changed AS c WHERE c.kept;\n"
        f"    RETURN stored OPERATOR(pg_catalog.=) {count};\nEND\n"
    )
    signature = f"({', '.join(f'{type_}[]' for type_ in types)}) RETURNS bool"
    return code.objects.function(
        code.objects.name(table, "store", signature, [target.name for target in targets]),
        signature,
        (user_path(table, code.form.search_path),),
        body,
        f"Writes corrections to {table.label}",
    )


def upstream(plan: Plan, check: Check, deferred: bool) -> Iterator[tuple[Walk, BoundRule]]:
    """The corrections by UPDATE whose results `check` reads, directly or through a row's own."""
    pending: list[tuple[Walk, Check]] = [((), check)]
    for start, reader in pending:
        for rule in plan.corrections:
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
    _fix(code, [rule], keys)
    comment = f"Applies the correction {rule.id} to rows of {table.label}"
    return code.objects.function(name, signature, (BY_INDEX,), code.body.text(), comment)
