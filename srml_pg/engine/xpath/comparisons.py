"""Compiles XPath's general comparisons. Most are with a literal, and those go a short way."""

from __future__ import annotations

import operator
from typing import Any

from srml_pg.engine.comparisons import Test
from srml_pg.engine.scope import Code, Scope
from srml_pg.engine.xpath.casts import number_1
from srml_pg.engine.xpath.nodes import XNode
from srml_pg.engine.xpath.operators import compare_any, compare_any_1
from srml_pg.engine.xpath.sequences import Items, atomized, truth_of


def general(test: Test, left: Code[Items], right: Code[Items], version: int) -> Code[bool]:
    compare = _compare_1 if version == 1 else _compare
    return lambda item, scope: compare(test, left(item, scope), right(item, scope))


def with_text(test: Test, left: Code[Items], text: str, version: int) -> Code[bool]:
    compare = _compare_1 if version == 1 else _compare

    def run(item: Any, scope: Scope) -> bool:
        items = left(item, scope)
        for each in items:
            if isinstance(each, XNode):
                each = each.string()
            elif not isinstance(each, str):
                return compare(test, items, (text,))
            if test(each, text):
                return True
        return False

    return run


def _compare(test: Test, lefts: Items, rights: Items) -> bool:
    return bool(lefts and rights) and compare_any(test, atomized(lefts), atomized(rights))


def _compare_1(test: Test, lefts: Items, rights: Items) -> bool:
    if not any(len(side) == 1 and type(side[0]) is bool for side in (lefts, rights)):
        return compare_any_1(test, atomized(lefts), atomized(rights))

    def beside_boolean(side: Items) -> float:
        is_value = len(side) == 1 and not isinstance(side[0], XNode)
        ordering = test not in (operator.eq, operator.ne)
        return number_1(side[0]) if is_value and ordering else truth_of(side)

    return test(beside_boolean(lefts), beside_boolean(rights))
