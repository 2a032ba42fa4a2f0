"""What a load says about rules that it can enforce, but that their author may not have meant."""

from __future__ import annotations

from dataclasses import dataclass

from srml_pg.errors import RuleSetError
from srml_pg.rules.model import Rule


@dataclass(frozen=True)
class Doubt:
    cause: str
    hint: str | None = None
    """The spelling to use."""
    fatal: bool = False
    """The rule can never work. It is refused, unless it is stored already and must still load."""

    def about(self, rule: Rule) -> RuleSetError:
        return RuleSetError(
            self.cause, line=rule.line, source=rule.source, rule=rule.id, hint=self.hint
        )
