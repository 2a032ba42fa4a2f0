"""Translates bound rules and XSD types into SQL expressions.

A translation agrees exactly with the evaluator, or raises Unsupported. It never raises an error
of its own in the database. For a few extreme values it is unsure, and then counts as a failure.
"""

from srml_pg.tables.sqlgen.checks import (
    REQUIRED,
    Correction,
    FailureSql,
    correction,
    failures,
    holds,
)
from srml_pg.tables.sqlgen.columns import comparable, image, spelled
from srml_pg.tables.sqlgen.faults import UNSURE_CAUSES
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
