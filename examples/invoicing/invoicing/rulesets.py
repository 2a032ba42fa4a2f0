"""Puts a version of the rules in force from a migration, in the form that the settings choose.

An application that needs only one form can call the operations straight from its revisions.
"""

from pathlib import Path

from alembic import op

import srml_pg.alembic  # noqa: F401  (adds the operations to op)
from invoicing.settings import compiled

NAME = "invoicing"
RULES = Path(__file__).parents[1] / "rules"


def install() -> None:
    if not compiled():
        op.install_srml()


def load(file: str) -> None:
    if compiled():
        op.compile_ruleset(NAME, RULES / file)
    else:
        op.load_ruleset(NAME, RULES / file)


def remove() -> None:
    if compiled():
        op.drop_compiled_ruleset(NAME)
    else:
        op.drop_ruleset(NAME)
        op.uninstall_srml()
