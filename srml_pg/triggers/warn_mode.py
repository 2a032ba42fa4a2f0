"""What keeps a trigger in warn mode from failing a write.

Warn mode takes the same steps as enforcing, but has no step 1, takes no lock, and queues all that
fails. `warn_report` then has the evaluator play the corrections through in memory.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from srml_pg.plan.quoting import literal
from srml_pg.plan.tables import Table
from srml_pg.triggers.plpgsql import Body
from srml_pg.triggers.unit import Unit

SERIALIZABLE = "current_setting('transaction_isolation') = 'serializable'"


@contextmanager
def never_failing(unit: Unit, body: Body, table: Table) -> Iterator[None]:
    """In warn mode, an error inside becomes a warning."""
    if not unit.plan.warns:
        yield
        return
    with body.block("BEGIN", "END;"):
        yield
        body.add(
            f"EXCEPTION WHEN OTHERS THEN PERFORM srml._not_checked({literal(table.label)},"
            " SQLERRM);"
        )


@contextmanager
def if_relatives_can_be_read(unit: Unit, body: Body, table: Table) -> Iterator[None]:
    """At SERIALIZABLE, to read a row is to risk 40001, and no rollback to a savepoint undoes it."""
    if not (unit.plan.warns and any(not c.local or c.deferred for c in unit.plan.readers(table))):
        yield
        return
    with body.when(SERIALIZABLE):
        why = "at SERIALIZABLE, reading other rows could make the transaction fail"
        body.add(f"PERFORM srml._not_checked({literal(table.label)}, '{why}');")
        body.otherwise()
        yield
