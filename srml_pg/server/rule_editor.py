"""`add_rule` and `drop_rule`."""

from __future__ import annotations

from srml_pg.rules import editor
from srml_pg.server.cancellation import interruptible
from srml_pg.server.errors import fail


@interruptible()
def with_rule(
    xsd: str | None,
    id: str | None,
    root: str | None,
    target: str | None,
    value: str | None,
    assertion: str | None,
    mode: str | None,
    message: str | None,
    deferred: bool | None,
    on: str | None,
    severity: str | None,
) -> str:
    if id is None or root is None:
        fail("22023", "a rule needs an id and a root")
    return editor.add_rule(
        xsd,
        id,
        root,
        target=target,
        value=value,
        assertion=assertion,
        mode=mode,
        message=message,
        deferred=deferred,
        on=on,
        severity=severity,
    )


@interruptible()
def without_rule(xsd: str, id: str | None) -> str:
    return editor.drop_rule(xsd, id or "")
