"""Translates bound rules and XSD types into SQL expressions.

A translation agrees exactly with the evaluator, or raises Unsupported. It never raises an error
of its own in the database. For a few extreme values it is unsure, and then counts as a failure.

`checks` is the way in, `expressions` walks the tree, `terms` and `sets` are what the walk
yields, and `faults` explains how errors are kept from happening.
"""

from typing import TYPE_CHECKING

from srml_pg.tables.sqlgen.columns import comparable, image, spelled
from srml_pg.tables.sqlgen.faults import REQUIRED, UNSURE_CAUSES
from srml_pg.tables.sqlgen.logic import Unsupported
from srml_pg.tables.sqlgen.pinning import pinned
from srml_pg.tables.sqlgen.query import Query

__all__ = [
    "REQUIRED",
    "UNSURE_CAUSES",
    "Correction",
    "FailureSql",
    "Query",
    "Unsupported",
    "comparable",
    "correction",
    "failures",
    "holds",
    "image",
    "pinned",
    "spelled",
]

if TYPE_CHECKING:
    from srml_pg.tables.sqlgen.checks import Correction, FailureSql, correction, failures, holds
else:

    def __getattr__(name):
        """A connection that only judges rows reads columns, and need not import the translator."""
        if name not in __all__:
            raise AttributeError(name)
        from importlib import import_module

        return getattr(import_module(f"{__name__}.checks"), name)
