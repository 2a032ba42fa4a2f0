"""The client's helpers, on a cluster."""

import asyncio
import uuid

import psycopg
import pytest
from django.db import models
from django.forms import modelform_factory

import srml_pg
import srml_pg.alembic
from srml_pg.django.forms import RuleForm
from tests.citus.tenants import TENANTS, add, set_up
from tests.citus.test_cluster_writes import copy
from tests.client.drivers import DRIVERS, done, opened
from tests.client.test_alembic_operations import online
from tests.django.conftest import pointed_at
from tests.forms import rule_file
from tests.triggers.billing import CAP, DEFERRED_CAP, TOTAL, names


@pytest.mark.parametrize("cap", [CAP, DEFERRED_CAP], ids=["immediate", "deferred"])
def test_try_write_with_every_driver(citus, cap):
    set_up(citus, TOTAL, cap)

    async def tried(driver, entry):
        async with opened(driver, citus.through(entry)) as (conn, execute):
            return [
                await done(srml_pg.try_write(conn, lambda sql=sql: execute(sql)))
                for sql in (add(1, 1001), add(1, 1000))
            ]

    for n, driver in enumerate(DRIVERS):
        refused, passed = asyncio.run(tried(driver, (None, 0, 1)[n % 3]))
        assert ([v.rule for v in refused.get(None, [])], passed) == (["cap"], {}), driver
    assert citus.value("SELECT count(*) FROM line") == 0


def test_a_trial_leaves_the_workers_rules_deferred(citus):
    set_up(citus, DEFERRED_CAP)
    with citus.conn.transaction():
        citus.run(add(1, 1))
        assert srml_pg.try_write(citus.conn, lambda: citus.run(add(1, 1))) == {}
        citus.run(add(1, 2000))
        citus.run(add(1, -2000))
    assert citus.value("SELECT count(*) FROM line") == 3


def test_a_reference_table_can_be_written_after_a_trial(citus):
    set_up(citus, DEFERRED_CAP)
    with citus.conn.transaction():
        assert srml_pg.try_write(citus.conn, lambda: citus.run(add(1, 1))) == {}
        citus.run("UPDATE product SET price = 1")
    assert citus.value("SELECT sum(price) FROM product") == 2


def test_a_trial_does_not_wait_for_another_tenants_transaction(citus):
    set_up(citus, DEFERRED_CAP)
    other = citus.through(None)
    other.execute("SET lock_timeout = '5s'")
    with citus.conn.transaction():
        citus.run(add(1, 1))
        citus.run("SELECT srml_rules_set_immediate()")
        refused = srml_pg.try_write(other, lambda: other.execute(add(2, 1001)))
    assert [each.rule for each in refused[None]] == ["cap"]


def test_a_trial_reaches_rules_that_wait_on_several_connections(citus):
    set_up(citus, DEFERRED_CAP)
    citus.run("SET citus.force_max_query_parallelization = on")
    for tenant in TENANTS:
        rows = [(each, 1, 1000 + (each == tenant)) for each in TENANTS]
        refused = srml_pg.try_write(citus.conn, lambda rows=rows: copy(citus.conn, rows))
        assert [each.key["tenant"] for each in refused[None]] == [tenant]


def test_the_violations_of_a_copy(citus):
    set_up(citus, CAP)
    with pytest.raises(psycopg.Error) as caught:
        copy(citus.conn, [(tenant, 1, 1000 + (tenant == 2)) for tenant in TENANTS])
    (found,) = srml_pg.violations_of(caught.value)
    assert (found.relation, found.key) == ("public.invoice", {"tenant": 2, "id": 1})


class Line(models.Model):
    id = models.UUIDField(primary_key=True, default=uuid.uuid4)
    tenant = models.IntegerField()
    invoice_id = models.IntegerField()
    amount = models.IntegerField()

    class Meta:
        app_label, db_table, managed = "depot", "line", False


def test_a_django_form_shows_a_deferred_rule(citus):
    set_up(citus, DEFERRED_CAP)
    with pointed_at(citus.conn):
        form = modelform_factory(Line, RuleForm, fields=["tenant", "invoice_id", "amount"])
        assert form({"tenant": 1, "invoice_id": 1, "amount": 1000}).is_valid()
        assert form({"tenant": 1, "invoice_id": 1, "amount": 1001}).has_error("__all__", "cap")


@pytest.mark.parametrize("dialect", ["psycopg2", "asyncpg"])
def test_alembic_compiles_and_drops(citus, dialect):
    set_up(citus, TOTAL)
    online(citus.conn, lambda op: op.compile_ruleset("rules", rule_file(TOTAL, CAP)), dialect)
    assert names(citus.refused(add(1, 1001))) == ["cap"]
    online(citus.conn, lambda op: op.drop_compiled_ruleset("rules"), dialect)
    citus.run(add(1, 1001))
    assert citus.value("SELECT sum(total) FROM invoice") == 0
