from decimal import Decimal

import pytest
from plain_tree import rule, tree

from srml_pg.engine import cancellation
from srml_pg.engine.compiler import Compiler
from srml_pg.engine.corrections import settle
from srml_pg.engine.facets import constraints, first_broken
from srml_pg.engine.judge import Judge
from srml_pg.engine.kinds import Kind
from srml_pg.engine.scope import Scope
from srml_pg.expressions.parser import parse_expression
from srml_pg.xsd.types import SimpleType


class Cancelled(Exception):
    pass


@pytest.fixture
def cancel_after(monkeypatch):
    """Cancels at the given tick, with a clock on which every tick is due."""
    monkeypatch.setattr(cancellation, "INTERVAL", 0)

    def arm(count):
        ticks = iter(range(count))

        def poll():
            if next(ticks, None) is None:
                raise Cancelled

        cancellation.set_poll(poll)

    yield arm
    cancellation.set_poll(None)


def test_the_callback_waits_for_its_interval(monkeypatch):
    now, calls = [0.0], []
    monkeypatch.setattr(cancellation, "monotonic", lambda: now[0])
    cancellation.set_poll(lambda: calls.append(now[0]))
    try:
        for now[0] in (0.01, 0.06, 0.07, 0.12):
            cancellation.tick()
    finally:
        cancellation.set_poll(None)
    assert calls == [0.06, 0.12]


NUMBERS = [Decimal(n) for n in range(500)]


@pytest.mark.parametrize(
    ("text", "items"),
    [
        ("sum($old)", NUMBERS),
        ("$old = $old", NUMBERS[:30]),
        ("$old[. > 0]", NUMBERS),
        ("every $n in $old satisfies $n", NUMBERS),
        ("matches($old, 'b')", ["a" * 8_000_000]),
        ("matches($old, '^(a|b)*a(a|b){500}$')", ["ab" * 200]),
        ("translate($old, 'a', 'b')", ["a" * 8_000_000]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_long_expressions_can_be_cancelled(cancel_after, text, items):
    program, scope = Compiler().program(parse_expression(text), "items"), Scope(None, {})
    scope.variables = {"old": items}
    cancel_after(100)
    with pytest.raises(Cancelled):
        program(None, scope)


def test_corrections_and_lists_can_be_cancelled(cancel_after):
    checks = constraints(SimpleType("NMTOKENS"), Kind.TEXT)
    cancel_after(100)
    with pytest.raises(Cancelled):
        settle(Judge(), [(rule("@a", "@a + 1"), [tree("<r a='0'/>")])])
    cancel_after(100)
    with pytest.raises(Cancelled):
        first_broken(checks, "a " * 500)
