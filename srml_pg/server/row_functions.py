"""`srml.corrected` and `srml.context`: the rules in force, applied to one row."""

from __future__ import annotations

import json

from srml_pg.engine.corrections import NeverSettles
from srml_pg.plan.name_matching import matching
from srml_pg.plan.plan import Plan
from srml_pg.plan.tables import Table
from srml_pg.rows.evaluator import TEXT_FUNCTION, Evaluation
from srml_pg.rows.minidom import JSON_TYPES, Image, key_types, records, same_key
from srml_pg.server.database import fetch
from srml_pg.server.errors import fail, never_settles
from srml_pg.server.owner_rights import cleaning_up
from srml_pg.server.trigger_calls import evaluation

_NAME = """
SELECT json_build_array(n.nspname, c.relname)::text
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.oid = $1::regclass"""


def _table(relation: str) -> Table:
    """Enough of a table to find it in a plan."""
    return Table(*json.loads(fetch(_NAME, [relation])[0]))


def image_query(plan: str, relation: str) -> str | None:
    rules, table = evaluation(plan), _table(relation)
    if not rules.invariant_corrections(table):
        return None
    return f"SELECT {rules.shapes[table].image_sql('r', TEXT_FUNCTION)} FROM (SELECT ($1).*) AS r"


def corrections(plan: str, relation: str, image: Image) -> str:
    rules, table = evaluation(plan), _table(relation)
    correcting = rules.invariant_corrections(table)
    try:
        with cleaning_up():
            changes = rules.settle(correcting, [rules.new_dom().unstored(table, image, None)])
    except NeverSettles as error:
        never_settles(error.rule_ids)
    targets = {id(rule.rule): rule.target for rule in correcting if rule.target}
    fields = {}
    for change in changes:
        target, text = targets[id(change.rule)], change.failure.expected
        as_it_is = text is not None and target.base in JSON_TYPES
        fields[target.name] = text if as_it_is else json.dumps(text, ensure_ascii=False)
    listed = (f"{json.dumps(name, ensure_ascii=False)}: {text}" for name, text in fields.items())
    return f"{{{', '.join(listed)}}}"


def context(relation: str, key: str) -> str | None:
    from srml_pg.rows.xml_view import render, walks_around  # Only this needs lxml.

    plans = [
        evaluation(name).plan for name in fetch("SELECT srml._plans($1::regclass)", [relation])
    ]
    rules = Evaluation(Plan(tuple(check for plan in plans for check in plan.checks)), fetch)
    shape = rules.shapes.get(_table(relation))
    if shape is None:
        fail("22023", f"no rule in force reads {relation}")
    table = shape.table
    given = json.loads(key, parse_float=str, parse_int=str)
    columns = tuple(map(table.column, table.key))
    named = given.items() if isinstance(given, dict) else [(name, given) for name in table.key[:1]]
    values = {column.name: matching(column.name, named) for column in columns}
    if not columns or len(named) != len(columns) or not all(values.values()):
        wanted = json.dumps(dict.fromkeys(table.key, "..."))
        fail("22023", f"the key of {table.label} is {wanted if columns else 'missing'}")
    sql = (
        f"SELECT to_json({shape.image_sql('r', TEXT_FUNCTION)})::text FROM {table.sql} AS r"
        f" JOIN {records(key_types(columns))} AS k ON {same_key(columns)} LIMIT 1"
    )
    wanted = json.dumps([{name: found[0] for name, found in values.items()}], ensure_ascii=False)
    for image in fetch(sql, [wanted]):
        (row,) = rules.new_dom().rows(table, [json.loads(image)])
        return render(row, walks_around(rules.plan, table))
    return None
