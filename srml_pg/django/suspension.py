"""Emptying and filling tables without their rules that have `on`. Invariants still hold."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from django.apps import apps
from django.db import DEFAULT_DB_ALIAS, connections, transaction
from django.db.models import Model

from srml_pg.plan.quoting import identifier

__all__ = ["rules_suspended"]

# Each table, with the `suspend` functions that stand beside its triggers' functions: srml.suspend,
# or one for each compiled script. Anyone who may create in that schema can use such a name, so a
# function counts only if its owner is a superuser, or one whose code the table runs already.
_SUSPENDERS = """
SELECT DISTINCT c.oid, n.nspname, p.proname
FROM pg_catalog.unnest(%s::text[]) AS wanted
JOIN pg_catalog.pg_class c ON c.oid = pg_catalog.to_regclass(wanted)
JOIN pg_catalog.pg_trigger t ON t.tgrelid = c.oid AND NOT t.tgisinternal
JOIN pg_catalog.pg_proc fired ON fired.oid = t.tgfoid
JOIN pg_catalog.pg_namespace n ON n.oid = fired.pronamespace
JOIN pg_catalog.pg_proc p ON p.pronamespace = n.oid
JOIN pg_catalog.pg_roles r ON r.oid = p.proowner
WHERE (n.nspname = 'srml' AND p.proname = 'suspend' OR p.proname ~ '^srml_[a-z0-9_]+_suspend$')
  AND pg_catalog.oidvectortypes(p.proargtypes) = 'regclass'
  AND (r.rolsuper OR p.proowner = fired.proowner)
  AND (%s OR pg_catalog.pg_has_role(c.relowner, 'USAGE'))
ORDER BY 1, 2, 3"""


@contextmanager
def rules_suspended(*models: type[Model], using: str = DEFAULT_DB_ALIAS) -> Iterator[None]:
    """An atomic block in which these models' rules with `on` do not apply. It takes their owner.

    With no models, it is for all of those whose tables the role owns.
    """
    connection = connections[using]
    # Not get_models(), which a test's `available_apps` narrows while its flush cascades further.
    chosen = models or [model for app in apps.all_models.values() for model in app.values()]
    tables = [
        connection.ops.quote_name(stored._meta.db_table)
        for model in chosen
        for stored in (model, *model._meta.get_parent_list())
    ]
    with transaction.atomic(using), connection.cursor() as cursor:
        cursor.execute(_SUSPENDERS, [tables, bool(models)])
        found = cursor.fetchall()
        cursor.execute("SELECT pg_catalog.current_setting('srml.suspended', true)")
        before = cursor.fetchone()
        for table, schema, function in found:
            name = f"{identifier(schema)}.{identifier(function)}"
            cursor.execute(f"SELECT {name}({table}::pg_catalog.regclass)")
        yield
        if found:
            # A deferred correction is an update, and belongs to the writes that caused it.
            connection.check_constraints()
            # To call `resume` would also end a suspension that began outside this block.
            cursor.execute("SELECT pg_catalog.set_config('srml.suspended', %s, true)", before)


def suspend_for_flush_and_fixtures(connection: Any, **kwargs: Any) -> None:
    """Wraps the two methods of a connection through which Django empties and refills a database.

    A backend of ours could override them, but it would rule out every other, such as PostGIS's.
    Commands of ours would miss `serialized_rollback`.
    """
    if connection.vendor != "postgresql" or getattr(connection, "_srml_wrapped", False):
        return
    flush, unchecked = connection.ops.execute_sql_flush, connection.constraint_checks_disabled

    def execute_sql_flush(statements: list[str]) -> None:
        with rules_suspended(using=connection.alias):
            flush(statements)

    @contextmanager
    def constraint_checks_disabled() -> Iterator[None]:
        loading = connection.in_atomic_block
        with unchecked(), rules_suspended(using=connection.alias) if loading else nullcontext():
            yield

    connection.ops.execute_sql_flush = execute_sql_flush
    connection.constraint_checks_disabled = constraint_checks_disabled
    connection._srml_wrapped = True
