import asyncio

import psycopg
import pytest

import srml_pg
from tests.client.drivers import DRIVERS, done, opened
from tests.client.shop import ITEM, rules

RULE = '<srml:rule id="twice" target="twice" value="qty * 2" message="Not double" deferred="{}"/>'
BAD = "INSERT INTO item VALUES (7, 2, 5)"
EXPECTED = srml_pg.Violation(
    "shop", "twice", "public.item", {"id": 7}, "twice", "5", "4", "Not double"
)


@pytest.mark.parametrize("deferred", ["false", "true"])
def test_every_driver_at_the_statement_and_at_commit(db, deferred):
    db.execute(ITEM)
    srml_pg.load(db, "shop", rules(RULE.format(deferred)))

    async def refusal(driver, sql):
        async with opened(driver, db) as (conn, execute):
            with pytest.raises(Exception, match=r"Validation Error|by zero") as caught:
                await done(execute(sql))
                await done(conn.commit())
        return srml_pg.violations_of(caught.value)

    for driver in DRIVERS:
        assert asyncio.run(refusal(driver, BAD)) == [EXPECTED], driver
        assert asyncio.run(refusal(driver, "SELECT 1 / 0")) == [], driver


@pytest.mark.parametrize(
    "statement",
    [
        "SELECT 1 / 0",
        "CREATE TABLE t (a int CHECK (a > 0)); INSERT INTO t VALUES (0)",
        "DO $$BEGIN RAISE check_violation USING DETAIL = '[{}]'; END$$",
        "DO $$BEGIN RAISE 'Validation Error: mine' USING ERRCODE = '23514'; END$$",
        "DO $$BEGIN RAISE 'Validation Error: x' USING ERRCODE = '23514', DETAIL = '[1]'; END$$",
    ],
)
def test_other_database_errors_have_none(bare_db, statement):
    with pytest.raises(psycopg.Error) as caught:
        bare_db.execute(statement)
    assert srml_pg.violations_of(caught.value) == []


@pytest.mark.parametrize("error", [ValueError("no"), psycopg.errors.CheckViolation("by hand")])
def test_other_exceptions_have_none(error):
    assert srml_pg.violations_of(error) == []


def test_an_error_that_is_its_own_cause_has_none():
    error = ValueError()
    error.__cause__ = error
    assert srml_pg.violations_of(error) == []
