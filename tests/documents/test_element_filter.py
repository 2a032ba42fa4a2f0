import random

import pytest

from srml_pg.documents import element_filter
from srml_pg.engine.judge import Judge
from tests.documents.document_samples import (
    ITEM_RULES,
    ORDER_RULES,
    ORDER_TYPES,
    fixing,
    on,
    random_item,
    ruleset,
)

MORE_RULES = on(
    "item",
    'assert="1 = 2"',
    fixing("cost", "qty * price + fee"),
    fixing("@kind", "if (qty = 3) then 'café' else @kind"),
    'assert="count(qty) = 1 and (fee or price > 2)" message="#{count(../item)} #{name(..)}"',
) + on("qty", fixing(".", "if (. = 7) then 1 else ."))


@pytest.mark.parametrize("declarations", [None, ORDER_TYPES])
@pytest.mark.parametrize("rules", [ITEM_RULES + ORDER_RULES, ITEM_RULES + MORE_RULES])
def test_screening_changes_no_result(rules, declarations, monkeypatch):
    pick, rules = random.Random(3), ruleset(rules, declarations)
    text = "<order>" + "".join(random_item(pick) for _ in range(400)) + "</order>"
    monkeypatch.setattr(element_filter.batch_filter, "BATCH", 4)  # One odd value spoils its batch.
    screened = rules.correct(text)
    monkeypatch.setattr(element_filter, "_WORTHWHILE", 10**9)
    assert screened == rules.correct(text)
    assert screened.violations
    assert screened.corrections


def test_only_suspects_are_judged_one_by_one(monkeypatch):
    calls, failures = [], Judge.failures
    monkeypatch.setattr(Judge, "failures", lambda *args: calls.append(1) or failures(*args))
    text = "<r>" + "<i><a>1</a></i><i><a>2</a></i>" * 500 + "<i><a>0</a></i>" * 3 + "</r>"
    assert not ruleset(on("i", 'assert="a > 0"')).validate(text).valid
    assert len(calls) == 3
