"""Importing this adds srml's operations to `alembic.op`. Needs the `alembic` extra."""

from srml_pg.client.alembic import ScriptOp

__all__ = ["ScriptOp"]
