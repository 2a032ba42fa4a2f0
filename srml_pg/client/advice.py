"""What a load would say about a rule set, for the script that stands in for the load."""

from __future__ import annotations

from typing import NamedTuple

from srml_pg.plan.binder import Binding
from srml_pg.plan.quoting import dollar_quoted, literal


class Advice(NamedTuple):
    level: str
    message: str
    hint: str | None = None

    @property
    def line(self) -> str:
        return f"{self.level}: {self.message}" + (f". {self.hint}" if self.hint else "")

    @property
    def statement(self) -> str:
        """Says it to whoever applies the script."""
        hint = f", HINT = {literal(self.hint)}" if self.hint else ""
        body = f"BEGIN RAISE {self.level} USING MESSAGE = {literal(self.message)}{hint}; END"
        return f"DO {dollar_quoted(body)}"


def advice_for(binding: Binding) -> list[Advice]:
    """Raises RuleSetError for a rule that can never work."""
    warnings = [Advice("WARNING", str(each), each.hint) for each in binding.warnings()]
    return warnings + [Advice("NOTICE", notice) for notice in binding.notices]
