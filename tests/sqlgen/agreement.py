"""Runs a check as generated SQL and through the evaluator, and demands the same answers."""

import json

import psycopg
import pytest
from random_rules import rule_file

from srml_pg.engine.facets import constraints, first_broken
from srml_pg.engine.judge import Judge
from srml_pg.engine.values import spell
from srml_pg.plan.binder import bind
from srml_pg.plan.catalog import Catalog
from srml_pg.plan.checks import BoundField
from srml_pg.plan.quoting import literal
from srml_pg.rows.minidom import MiniDom, Shape
from srml_pg.rules.reader import read_definition
from srml_pg.sqlgen import checks as sql_checks
from srml_pg.sqlgen import columns as sql_columns
from srml_pg.sqlgen import error_guards as sql_error_guards
from srml_pg.sqlgen import qualifier as sql_qualifier
from srml_pg.sqlgen import query as sql_query
from srml_pg.sqlgen.aggregates import listed
from srml_pg.sqlgen.error_guards import cause_of
from srml_pg.sqlgen.instances import context_of

TEXT = "public.printed"

ON_BOTH_SERVERS = pytest.mark.parametrize("bench", ["pg_server", "pg18_server"], indirect=True)

SET_UP = """
CREATE FUNCTION public.printed(anyelement) RETURNS text LANGUAGE plpgsql STABLE STRICT
SET DateStyle = ISO SET TimeZone = UTC SET extra_float_digits = 1 SET search_path = pg_catalog
SET IntervalStyle = iso_8601 AS 'BEGIN RETURN concat($1); END';

-- Each shadow stands for a built-in, and raises when it is called.
CREATE SCHEMA shadows;
DO $$
DECLARE f record;
BEGIN
  FOR f IN
    SELECT p.oid, proname, oidvectortypes(proargtypes) AS takes, prorettype::regtype AS gives, o.*
    FROM pg_proc p LEFT JOIN LATERAL (
      SELECT oprname, oprleft::regtype, oprright::regtype FROM pg_operator WHERE oprcode = p.oid
      LIMIT 1) o ON true
    WHERE pronamespace = 'pg_catalog'::regnamespace AND prokind = 'f' AND pronargs > 0
      AND (prorettype || proargtypes::oid[]) <@ '{int2,int4,int8,numeric,float4,float8,text,bool,
        uuid,date,time,timestamp,timestamptz,interval}'::regtype[]::oid[]
  LOOP
    EXECUTE format('CREATE FUNCTION shadows.%I(%s) RETURNS %s LANGUAGE plpgsql
      AS ''BEGIN RAISE ''''a shadow ran''''; END''', f.proname, f.takes, f.gives);
    IF f.oprname IS NOT NULL THEN
      EXECUTE format('CREATE OPERATOR shadows.%s (FUNCTION = shadows.%I, %s RIGHTARG = %s)',
        f.oprname, f.proname, CASE WHEN f.oprleft <> 0 THEN 'LEFTARG = ' || f.oprleft || ',' END,
        f.oprright);
    END IF;
  END LOOP;
END $$;
CREATE TYPE shadows.text AS (); CREATE TYPE shadows.int4 AS (); CREATE TYPE shadows.int8 AS ();
CREATE TYPE shadows.date AS (); CREATE TYPE shadows.float8 AS (); CREATE TYPE shadows.bool AS ();

SET DateStyle = 'SQL, DMY'; SET TimeZone = 'America/St_Johns'; SET extra_float_digits = -3;
SET IntervalStyle = sql_standard; SET jit = off;
"""


class Bench:
    """Compares over all the rows that a database has when a table is first used."""

    def __init__(self, conn):
        self.conn = conn
        conn.prepare_threshold = None
        conn.execute(SET_UP)
        self.forget_tables()

    def forget_tables(self):
        self.catalog = Catalog(self.fetch)
        self.forget_rows()

    def forget_rows(self):
        self._shapes, self._rows = _Shapes(), {}
        self._dom = MiniDom(self._shapes, self.fetch, TEXT)

    def fetch(self, sql, parameters=()):
        with self.conn.transaction():
            self.conn.execute("SET LOCAL search_path = pg_catalog")
            return [row[0] for row in psycopg.RawCursor(self.conn).execute(sql, parameters)]

    def bind(self, source):
        return bind("rules", read_definition(source), self.catalog, ["public"]).checks

    def rule(self, table, xml):
        (check,) = self.bind(rule_file([(table, xml)]))
        return check

    def rows(self, table):
        if table not in self._rows:
            image = self._shapes[table].image_sql("r", TEXT)
            images = self.fetch(f"SELECT {image} FROM {table.sql} r ORDER BY id")
            self._rows[table] = self._dom.rows(table, images)
        return self._rows[table]

    def compare(self, check, constant_rows=()):
        """Returns what SQL found for each row. `constant_rows` are judged again as constants,
        which the planner computes with before any guard has run."""
        query = sql_query.Query("r", text_function=TEXT)
        answer, table, rows = _answer(check, query), check.table, self.rows(check.table)
        answers = self.fetch(f"SELECT {answer} FROM {table.sql} r {query.joins} ORDER BY r.id")
        for place in constant_rows:
            source = f"SELECT {answer} FROM ({self._constants(table, place)}) r {query.joins}"
            assert self.fetch(source) == [answers[place]]
        for row, found in zip(rows, answers, strict=True):
            _check(check, row, found)
        if not (query.joins or check.calls):
            assert self._path_independent(check) == [[a["holds"], a.get("needed")] for a in answers]
        return answers

    def _constants(self, table, place):
        texts = ", ".join(f"{TEXT}(r.{column.sql})" for column in table.columns)
        (values,) = self.fetch(f"SELECT ARRAY[{texts}] FROM {table.sql} r WHERE id = {place + 1}")
        (types,) = self.fetch(
            "SELECT json_object_agg(attname, format_type(atttypid, atttypmod))"
            " FROM pg_attribute WHERE attrelid = $1::regclass",
            [table.sql],
        )
        return "SELECT " + ", ".join(
            f"{literal(value)}::{types[c.name]}{f' COLLATE {c.collation}' * bool(c.collation)}"
            f" AS {c.sql}"
            for c, value in zip(table.columns, values, strict=True)
        )

    def _path_independent(self, check):
        query = sql_query.Query("r", text_function=TEXT)
        columns = [sql_checks.holds(check, query), "NULL"]
        if _corrects(check):
            fix = sql_checks.correction(check, query)
            columns[1:] = [fix.needed, f"({fix.value} IS NULL)", fix.unsure]
        selected = ", ".join(sql_qualifier.path_independent(sql) for sql in columns if sql)
        with self.conn.transaction():
            self.conn.execute("SET LOCAL search_path = shadows, pg_catalog")
            rows = self.conn.execute(f"SELECT {selected} FROM {check.table.sql} r ORDER BY r.id")
            return [list(row[:2]) for row in rows]


class _Shapes(dict):
    def __missing__(self, table):
        return self.setdefault(table, Shape(table, table.columns))


def _corrects(check):
    return (
        not isinstance(check, BoundField)
        and check.target
        and not check.rule.asserts
        and not check.target.opaque
    )


def _answer(check, query):
    """One JSON object with everything that the generator says of a row."""
    reports = [
        f"CASE WHEN {f.when} THEN json_build_array({f.instance}, {f.found}, {f.expected},"
        f" ARRAY[{', '.join(f.message)}], {f.cause}, {f.absent}) END"
        for f in sql_checks.failures(check, query)
    ]
    parts = {"holds": sql_checks.holds(check, query), "failures": f"ARRAY[{', '.join(reports)}]"}
    if not isinstance(check, BoundField):
        shown = (p for i in check.rule.instances for p in i.message if not isinstance(p, str))
        causes = (cause_of(listed(query, context_of(check, query).items(p)).faults) for p in shown)
        parts["message_causes"] = f"ARRAY[{', '.join(causes)}]::text[]"
    if _corrects(check):
        fix = sql_checks.correction(check, query)
        value = sql_columns.spelled(check.target, f"({fix.value})", TEXT)
        parts["needed"], parts["unsure"] = fix.needed, fix.unsure or "false"
        parts["value"] = f"CASE WHEN {fix.needed} THEN {value} END"
    return f"json_build_object({', '.join(f'{literal(k)}, {sql}' for k, sql in parts.items())})"


def _check(check, row, answer):
    shown = json.dumps(dict(zip(row.shape.places, (t and t[:50] for t in row.image), strict=True)))
    failures = [failure for failure in answer["failures"] if failure]
    assert answer["holds"] is (not failures), shown
    causes = [failure[4] for failure in failures] + answer.get("message_causes", [])
    if failures and any(cause in sql_error_guards.UNSURE_CAUSES for cause in causes):
        answer["doubted"] = True
    else:
        expected = _failures(check, row)
        assert [f[:5] for f in failures] == expected, f"{failures} != {expected} for {shown}"
    if _corrects(check):
        assert {answer["needed"], answer["unsure"]} in ({False}, {False, True}), shown
        if not answer["unsure"]:
            wanted = [
                None if v is None else spell(v) for _, v in Judge().corrections(check.rule, row)
            ]
            assert [answer["value"]] * answer["needed"] == wanted, (
                f"{answer} != {wanted} for {shown}"
            )


def _failures(check, row):
    if not isinstance(check, BoundField):
        failures = Judge().failures(check.rule, row)
        return [[f.instance, f.found, f.expected, list(f.message), f.cause] for f in failures]
    value = row.cell(check.target).value()
    if value is None:
        return [[0, None, None, [sql_error_guards.REQUIRED], None]] if check.required else []
    broken = first_broken(constraints(check.type, check.target.type.kind), value)
    return [[0, spell(value), None, [broken.message], None]] if broken else []
