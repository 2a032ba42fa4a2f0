"""The errors for a rule set that cannot be loaded, and for XML that cannot be read."""

from __future__ import annotations

from collections.abc import Iterable


class RuleSetError(ValueError):
    """A rule set is malformed, or names something that does not exist."""

    def __init__(
        self,
        cause: str,
        *,
        line: int | None = None,
        source: str | None = None,
        rule: str | None = None,
        hint: str | None = None,
    ) -> None:
        super().__init__(cause)
        self.cause = cause
        self.line = line
        self.source = source
        self.rule = rule
        self.hint = hint

    def __str__(self) -> str:
        place = [
            self.source,
            f"line {self.line}" if self.line else None,
            f'rule "{self.rule}"' if self.rule else None,
        ]
        where = ", ".join(part for part in place if part)
        return f"{where}: {self.cause}" if where else self.cause


class XmlError(ValueError):
    """The input is not XML that can be read safely."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.line = line

    def __str__(self) -> str:
        return f"line {self.line}: {self.cause}" if self.line else self.cause


def did_you_mean(name: str, candidates: Iterable[str]) -> str:
    """A sentence to append to a cause: the nearest valid name, then the candidates."""
    import difflib  # Only failures need it, and a new connection pays for every import.

    names = sorted(set(candidates))
    if not names:
        return ""
    names.sort(key=lambda n: -difflib.SequenceMatcher(None, name[:100].lower(), n.lower()).ratio())
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return f'; did you mean "{names[0]}"?' + (f" (candidates: {listed})" if names[1:] else "")
