"""Targets, and expressions that are written from the target's point of view."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

from srml_pg.errors import RuleSetError
from srml_pg.expressions.depth import check_depth
from srml_pg.expressions.lexer import NAME, unquote
from srml_pg.expressions.steps import PARENT, name_test
from srml_pg.expressions.tree import (
    HOLDER,
    Call,
    ContextItem,
    Expr,
    Filter,
    If,
    KindTest,
    NameTest,
    Path,
    Step,
    Target,
    Variable,
)

QUOTED = r'"(?>(?:[^"]|"")+)"'
_TARGET_STEP = rf'\s*(@|attribute::|child::|)\s*({QUOTED}|[^/"]+)\s*(/|\Z)'


def parse_target(text: str, namespaces: Mapping[str, str]) -> Expr:
    """`.`, or child steps of which the last may be an attribute. A column's name may be any."""
    if text == ".":
        return ContextItem()
    refusal = RuleSetError(
        f'"{text}" cannot be a target; write a name such as total or @total, names joined by "/", '
        'or "." for the root itself, and put an unusual column name in double quotes'
    )
    steps: list[Expr] = []
    rest, more = text.removeprefix("./"), True
    while more:
        found = re.match(_TARGET_STEP, rest)
        if not found:
            raise refusal
        name, rest, more = found[2].strip(), rest[found.end() :], bool(found[3])
        axis = "child" if found[1] in ("", "child::") else "attribute"
        if name.startswith('"'):
            test = NameTest(unquote(name))
        elif re.fullmatch(f"{NAME}:{NAME}", name):
            test = name_test(name, namespaces)
        elif name.strip(".") and not re.search(r"[][()*|:@=]|^\$", name):
            test = NameTest(name)
        else:
            raise refusal
        if more and axis == "attribute":
            raise refusal
        steps.append(Step(axis, test))
    return check_depth(joined(steps))


def parts_of(path: Expr) -> list[Expr]:
    """What stands between the slashes of a path; of anything else, itself."""
    parts = []
    while isinstance(path, Path):
        parts.append(path.right)
        path = path.left
    return [path, *reversed(parts)]


def joined(parts: list[Expr]) -> Expr:
    """The path through `parts`, which is `.` for none."""
    return reduce(Path, parts) if parts else ContextItem()


def with_operands(expr: Expr, change: Callable[[Expr], Expr]) -> Expr:
    """`expr` with each expression directly inside it changed."""
    fields: dict[str, Any] = {}
    for name, value in vars(expr).items():
        if isinstance(value, tuple):
            value = tuple(map(change, value))
        fields[name] = change(value) if isinstance(value, Expr) else value
    return type(expr)(**fields)


def from_root(expr: Expr, target: Expr) -> Expr:
    """Rewrite an expression that starts from `target` to start from the rule's root.

    The way up never passes through the target, so it is open when the target is absent.
    """
    if isinstance(target, ContextItem):
        return expr
    way_down = parts_of(target)

    def moved(part: Expr) -> Expr:
        if isinstance(part, Path | Step | ContextItem):
            return joined(_moved_path(parts_of(part), way_down, moved))
        if isinstance(part, Filter):
            return Filter(moved(part.base), part.predicates)
        return with_operands(part, moved)

    return moved(expr)


def _moved_path(
    parts: list[Expr], way_down: list[Expr], moved: Callable[[Expr], Expr]
) -> list[Expr]:
    while parts and parts[0] in (ContextItem(), Step("self", KindTest("node"))):
        parts = parts[1:]
    if not parts:
        return [Target()]
    first, rest = parts[0], parts[1:]
    if not isinstance(first, Step):
        return [*parts_of(moved(first)), *rest]
    if parts[: len(way_down)] == [PARENT] * len(way_down):
        return parts[len(way_down) :]
    holder: list[Expr] = [Variable(HOLDER)] if len(way_down) > 1 else []
    if first == PARENT:
        return [*holder, *rest]
    if first.axis == "parent":
        return [*holder, replace(first, axis="self"), *rest]
    if first.axis not in ("ancestor", "ancestor-or-self"):
        return [Target(), *parts]
    nearest: list[Expr] = [If(Call("exists", (h,)), h, ContextItem()) for h in holder]
    above = [*nearest, replace(first, axis="ancestor-or-self")]
    if first.axis == "ancestor" or not _may_select(first, way_down[-1]):
        return [*above, *rest]
    return [If(Call("exists", (Target(),)), Path(Target(), first), joined(above)), *rest]


def _may_select(step: Step, target: Expr) -> bool:
    assert isinstance(target, Step) and isinstance(target.test, NameTest)
    return not isinstance(step.test, NameTest) or step.test.local in (None, target.test.local)
