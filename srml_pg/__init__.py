"""Business rules that PostgreSQL enforces.

This module is also imported inside the server, which has no psycopg, so its exports load on
first use.
"""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.2.2"
__all__ = ["RuleSet", "RuleSetError", "Violation", "install", "load", "try_write", "violations_of"]

if TYPE_CHECKING:
    from srml_pg.client.installation import install
    from srml_pg.client.rulesets import load
    from srml_pg.client.trial import try_write
    from srml_pg.client.violations import Violation, violations_of
    from srml_pg.documents.ruleset import RuleSet
    from srml_pg.errors import RuleSetError
else:
    _HOMES = {
        "RuleSet": "documents.ruleset",
        "RuleSetError": "errors",
        "Violation": "client.violations",
        "install": "client.installation",
        "load": "client.rulesets",
        "try_write": "client.trial",
        "violations_of": "client.violations",
    }

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__():
        return sorted({*globals(), *__all__})
