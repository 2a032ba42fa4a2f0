"""The UPDATE that writes corrections."""

from __future__ import annotations

from srml_pg.plan.quoting import literal, regclass
from srml_pg.plan.tables import Column
from srml_pg.triggers.body import Body
from srml_pg.triggers.objects import user_path
from srml_pg.triggers.rows import Code, Keys, collate, is_wrapped

_EQUALS = "OPERATOR(pg_catalog.=)"
_COUNT = "pg_catalog.cardinality($1)"


def call(code: Code, keys: Keys, targets: list[Column], arrays: list[str], doubt: str) -> None:
    """Makes the UPDATE, and sets `doubt` unless every value is stored as given.

    It runs as the owner, so if it breaks one of the table's own constraints PostgreSQL shows the
    whole row. Catching that takes a subtransaction, which only writers who may not read it pay for.
    """
    body, table = code.body, f"{literal(regclass(keys.table.schema, keys.table.name))}::regclass"
    # Alone in its condition, since the planner drops a call whose result cannot matter.
    store = f"IF NOT {_function(code, keys, targets)}({', '.join(arrays)}) THEN"
    store += f"\n    {doubt} := true;\nEND IF;"
    writer = "coalesce(nullif(current_setting('role'), 'none')::name, session_user)"
    secured = f"{code.form.helper('has_row_security')}({table})"
    with body.when(f"has_table_privilege({writer}, {table}, 'SELECT') AND NOT {secured}"):
        body.add(store)
        body.otherwise()
        with body.block("DECLARE broken text; BEGIN", "END;"):
            body.add(store)
            body.add(
                "EXCEPTION WHEN integrity_constraint_violation THEN\n"
                "IF starts_with(SQLERRM, 'Validation Error: ') THEN RAISE; END IF;\n"
                "GET STACKED DIAGNOSTICS broken = CONSTRAINT_NAME;\n"
                "RAISE USING ERRCODE = SQLSTATE, MESSAGE = SQLERRM, CONSTRAINT = broken;"
            )


def _function(code: Code, keys: Keys, targets: list[Column]) -> str:
    """A function that takes arrays of keys and values, and tells whether all were stored as given.

    With several targets, each array of values follows one that says which of them to write; the
    others are what the row should keep. The function's search path is wider than the others',
        so it qualifies all that it uses.
    """
    table = keys.table
    types = [code.key_type(table, keys.columns)]
    names, assignments, kept = [keys.names], [], []
    for n, target in enumerate(targets):
        value, present = f"v.value{n}", f"r.{target.sql}::{target.base}"
        written = value
        if len(targets) > 1:
            types.append("bool")
            names.append(f"fix{n}")
            written = f"CASE WHEN v.fix{n} THEN {value} ELSE {present} END"
        types.append(target.base)
        names.append(f"value{n}")
        assignments.append(f"{target.sql} = {written}")
        kept.append(
            f"pg_catalog.array_eq(ARRAY[{present}], ARRAY[{value}])"
            if target.base == "numeric"  # 1.5 is stored as 1.50.
            else f"pg_catalog.record_image_eq(ROW({present}), ROW({value}))"
        )
    same = " AND ".join(
        f"{c.of('r')} {_EQUALS if c.equals == '=' else c.equals} v.k{n}{collate(c)}"
        for n, c in enumerate(keys.columns, 1)
    )

    def update(source: str) -> str:
        return (
            f"UPDATE {table.sql} AS r SET {', '.join(assignments)}\n"
            f"FROM ({source}) AS v({', '.join(names)})\n"
            f"WHERE {same}\nRETURNING {' AND '.join(kept)} AS kept"
        )

    places = range(2, len(types) + 1)
    key = "({}).*" if is_wrapped(keys.columns) else "{}"
    first = ", ".join([key.format("$1[1]"), *(f"${n}[1]" for n in places)])
    # In a select list, since in FROM unnest would take a value of a composite type apart.
    arrays = ", ".join(f"pg_catalog.unnest((SELECT ${n})) AS a{n}" for n in (1, *places))
    listed = ", ".join([key.format("u.a1"), *(f"u.a{n}" for n in places)])
    # The LIMIT removes nothing. It has the planner expect one row, and so probe the index.
    every = f"SELECT {listed} FROM (SELECT {arrays} LIMIT (SELECT {_COUNT})) AS u"
    body = Body()
    stored = body.shared("stored", "bool")
    with body.when(f"{_COUNT} {_EQUALS} 1"):
        body.add(f"{update(f'SELECT {first}')} INTO {stored};")
        body.otherwise()
        body.add(
            f"WITH changed AS ({update(every)})\n"
            f"SELECT pg_catalog.count(*) {_EQUALS} {_COUNT} INTO {stored}\n"
            "FROM changed AS c WHERE c.kept;"
        )
    body.add(f"RETURN {stored} IS TRUE;")
    signature = f"({', '.join(f'{type_}[]' for type_ in types)}) RETURNS bool"
    return code.objects.function(
        code.objects.name(table, "store", signature, [target.name for target in targets]),
        signature,
        (user_path(table, code.form.search_path),),
        body.text(),
        f"Writes corrections to {table.label}",
    )
