"""The ids of rules: unique where they are written, and made up where they are not."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.expressions.targets import parts_of
from srml_pg.rules.model import Rule


def with_ids(rules: list[Rule], earlier: Mapping[str, Rule]) -> list[Rule]:
    """The rules, each with an id that no other and no earlier one has."""
    taken = dict(earlier)
    for rule in rules:
        if rule.id and (first := taken.setdefault(rule.id, rule)) is not rule:
            place = f" of {first.source}" if first.source and first.source != rule.source else ""
            cause = f'the id "{rule.id}" is already used on line {first.line}{place}'
            raise RuleSetError(cause, line=rule.line, source=rule.source)
    counts: dict[str, int] = {}
    named = []
    for rule in rules:
        if not rule.id:
            candidate = stem = _id_stem(rule)
            while candidate in taken:
                counts[stem] = counts.get(stem, 1) + 1
                candidate = f"{stem}_{counts[stem]}"
            rule = taken[candidate] = replace(rule, id=candidate)
        named.append(rule)
    return named


def _id_stem(rule: Rule) -> str:
    """`book_total` for a target; `book_qty_check` for an assert, as PostgreSQL names a CHECK."""
    steps = parts_of(rule.target) if rule.target else _first_step(rule.instances[0].expr)
    tests = [rule.root, *(step.test for step in steps if isinstance(step, tree.Step))]
    names = [test.local or "" for test in tests if isinstance(test, tree.NameTest)]
    words = re.findall(r"[\w-]+", " ".join(names))
    return "_".join(words + ["check"] * rule.asserts)[:200] or "rule"


def _first_step(expr: tree.Expr) -> list[tree.Expr]:
    if isinstance(expr, tree.Step) and isinstance(expr.test, tree.NameTest):
        return [expr]
    return next(filter(None, map(_first_step, tree.operands(expr))), [])
