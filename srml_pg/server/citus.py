"""Keeps what the extension generates on this node, where Citus is installed beside it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from srml_pg.plan.distribution import has_citus
from srml_pg.server.database import fetch, query

_SET = "SELECT set_config('citus.enable_ddl_propagation', $1, true)"


@contextmanager
def on_this_node() -> Iterator[None]:
    """Citus would copy each function to the workers, which have no engine for it to call. An error
    undoes the setting with the rest."""
    if not has_citus(fetch):
        yield
        return
    (before,) = fetch("SELECT current_setting('citus.enable_ddl_propagation')", ())
    query(_SET, "off")
    yield
    query(_SET, before)
