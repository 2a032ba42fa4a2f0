"""Resolves the steps of an expression, and finds out which rows and columns it reads."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.expressions.tree import Expr, KindTest, NameTest, Step
from srml_pg.plan.checks import ColumnTest, Hop, Reads, Walk
from srml_pg.plan.name_resolver import Mapping
from srml_pg.plan.tables import Column, Table

MAX_WALKS = 200
"""Each way from a row to its relatives becomes SQL in the triggers of every table on it."""

_ACCEPT_ROWS = {"count", "exists", "empty", "not", "boolean", "name", "local-name", "namespace-uri"}
_ANY_DEPTH = Step("descendant-or-self", KindTest("node"))


@dataclass(frozen=True)
class Place:
    """Where a node stands: a row at the end of a walk, or one of its columns."""

    walk: Walk
    table: Table
    column: Column | None = None


Places = tuple[Place, ...]
"""Where the nodes of an expression may stand. None at all, for atomic values."""

Variables = dict[str, Places]


class PathBinder:
    """Binds expressions that start from one row, adding what they read to `reads`."""

    def __init__(self, mapping: Mapping, table: Table, target: Column | None) -> None:
        self.reads: Reads = {(): frozenset()}
        self._mapping = mapping
        self._row = Place((), table)
        self._target = target

    def bind(self, expr: Expr, *, value: bool) -> Expr:
        """With `value`, the result is used as a value, which a row does not have."""
        bind = self._value if value else self._bind
        return bind(expr, (self._row,), {tree.OLD: (self._row,)})[0]

    def read(self, walk: Walk, columns: Iterable[Column]) -> None:
        self.reads[walk] = self.reads.get(walk, frozenset()).union(columns)
        if len(self.reads) > MAX_WALKS:
            raise RuleSetError(f"the rule reaches its relatives in more than {MAX_WALKS} ways")

    def _value(self, expr: Expr, here: Places, variables: Variables) -> tuple[Expr, Places]:
        bound, places = self._bind(expr, here, variables)
        for place in places:
            if place.column is None:
                raise RuleSetError(
                    f"a row of {place.table.label} is used as a value",
                    hint="Add a column to the path, or use count() or exists().",
                )
        return bound, places

    def _bind(self, expr: Expr, here: Places, variables: Variables) -> tuple[Expr, Places]:
        def bind(inner: Expr, at: Places = here) -> tuple[Expr, Places]:
            return self._bind(inner, at, variables)

        def value(inner: Expr) -> tuple[Expr, Places]:
            return self._value(inner, here, variables)

        match expr:
            case tree.ContextItem():
                return expr, here
            case tree.Root():
                raise RuleSetError(
                    "a path that starts with / would read a whole table",
                    hint="Start from the row: go up with .. or parent::name, and down by name.",
                )
            case tree.Target():
                return expr, (replace(self._row, column=self._target),)
            case tree.Variable(name):
                return expr, variables[name]
            case tree.Call("current"):
                return expr, (self._row,)
            case Step():
                return self._step(expr, here, variables)
            case tree.Path(tree.Path(left, middle), Step("child") as step) if middle == _ANY_DEPTH:
                start, places = bind(left)
                rest, places = self._step(replace(step, axis="//"), places, variables)
                return tree.Path(start, rest), places
            case tree.Path(left, right):
                left, places = bind(left)
                if not places:
                    raise _not_nodes()
                right, places = bind(right, places)
                return tree.Path(left, right), places
            case tree.Filter(base, predicates):
                base, places = bind(base)
                return tree.Filter(base, tuple(bind(p, places)[0] for p in predicates)), places
            case tree.Series(items):
                bound, places = _together(map(bind, items))
                return tree.Series(bound), places
            case tree.Union(left, right):
                bound, places = _together(map(bind, (left, right)))
                return tree.Union(*bound), places
            case tree.If(condition, then, otherwise):
                bound, places = _together(map(bind, (then, otherwise)))
                return tree.If(bind(condition)[0], *bound), places
            case tree.Quantified(every, name, source, test):
                source, places = bind(source)
                test = self._bind(test, here, {**variables, name: places})[0]
                return tree.Quantified(every, name, source, test), ()
            case tree.Negate(operand):
                return tree.Negate(value(operand)[0]), ()
            case tree.Binary(op, left, right):
                bound, _ = _together(map(bind if op in ("and", "or") else value, (left, right)))
                return tree.Binary(op, *bound), ()
            case tree.Call(name, args):
                bound, places = _together(map(bind if name in _ACCEPT_ROWS else value, args))
                return tree.Call(name, bound), places if name == "coalesce" else ()
        return expr, ()

    def _step(self, step: Step, here: Places, variables: Variables) -> tuple[Expr, Places]:
        if not here:
            raise _not_nodes()
        if len({(place.table, place.column is None) for place in here}) > 1:
            raise RuleSetError("a step follows rows of different tables; write a path for each")
        moves = self._moves(step, here[0])
        for move in moves:
            here = tuple(dict.fromkeys(self._arrive(place, move) for place in here))
        predicates = tuple(self._bind(p, here, variables)[0] for p in step.predicates)
        if len(moves) == 1 or (moves and step.axis == "//"):
            moves[-1], predicates = replace(moves[-1], predicates=predicates), ()
        path: Expr = reduce(tree.Path, moves) if moves else tree.ContextItem()  # type: ignore[arg-type]
        return tree.Filter(path, predicates) if predicates else path, here

    def _moves(self, step: Step, at: Place) -> list[Step]:
        """The bound steps that do what `step` does."""
        axis, test, table, mapping = step.axis, step.test, at.table, self._mapping
        name = test.local if isinstance(test, NameTest) else None
        anything = test == KindTest("node") or (isinstance(test, NameTest) and name is None)
        itself = anything or bool(name and mapping.answers_to(table, name))
        if at.column:
            row = Step("parent", KindTest("node"))
            if (axis, test) in (("child", KindTest("text")), ("self", KindTest("node"))):
                return []
            if axis == "parent" and itself:
                return [row]
            if axis == "ancestor" and name:
                return [row] if itself else [row, *self._moves(step, Place(at.walk, table))]
            raise RuleSetError(
                f'the column "{at.column.name}" has nothing below or beside it',
                hint=f"A slash makes a path. To divide, write {at.column.name} div {name or 'x'}.",
            )
        if axis in ("self", "ancestor-or-self", "descendant-or-self") and itself:
            if axis == "self" or (name and not self._routes(table, name, "ancestor" in axis)):
                return []
        elif axis == "attribute" and name:
            return [_move(mapping.column(table, name))]
        elif axis == "child" and name:
            return [_move(mapping.child(table, name))]
        elif axis == "parent" and (name or anything):
            return [_move(mapping.hop(table, name, up=True))]
        elif axis.endswith("-sibling") and name and itself:
            if len(parents := mapping.hops(table, None, up=True)) > 1:
                raise RuleSetError(
                    f"a row of {table.label} has several parents, and so several sets of siblings",
                    hint=f"Go through one, as in parent::{parents[0].table.name}/{name}[...], "
                    "or declare only that reference in srml:database.",
                )
            return [Step(axis, mapping.hop(table, None, up=True).back)]
        elif name and (axis == "//" or axis.startswith(("ancestor", "descendant"))):
            return [_move(hop) for hop in self._route(table, name, axis.startswith("ancestor"))]
        raise RuleSetError(
            f"a step on the {axis} axis from {table.label} does not name the rows that it reads",
            hint="Name a column, a child table or a parent: qty, count(line), parent::cart.",
        )

    def _routes(self, table: Table, name: str, up: bool) -> list[Walk]:
        """Ways to the table called `name` in one direction. Two are enough to refuse the step."""
        found: list[Walk] = []
        visits: dict[Table, int] = {}
        pending: list[Walk] = [()]
        while pending:
            walk = pending.pop(0)
            at = walk[-1].table if walk else table
            visits[at] = visits.get(at, 0) + 1
            if visits[at] <= 2:
                found += [(*walk, hop) for hop in self._mapping.hops(at, name, up=up)]
                pending += [(*walk, hop) for hop in self._mapping.hops(at, None, up=up)]
        return found

    def _route(self, table: Table, name: str, up: bool) -> Walk:
        routes = self._routes(table, name, up)
        if len(routes) > 1:
            raise RuleSetError(
                f'"{name}" is reached from {table.label} in several ways, or at any depth',
                hint="Spell out the steps. A total over a tree is a rule on each row's children.",
            )
        if not routes:
            return (self._mapping.hop(table, name, up=up),)
        return tuple(
            self._mapping.use_hop(h, name if h is routes[0][-1] else None) for h in routes[0]
        )

    def _arrive(self, place: Place, move: Step) -> Place:
        if isinstance(move.test, ColumnTest):
            self.read(place.walk, [move.test.column])
            return replace(place, column=move.test.column)
        if not isinstance(move.test, Hop):
            return replace(place, column=None)
        hop = move.test
        if move.axis.endswith("-sibling"):
            self.read(place.walk, map(place.table.column, place.table.key))
            place = self._arrive(place, _move(hop.back))
        if hop.up and place.walk[-1:] == (hop.back,):
            return Place(place.walk[:-1], hop.table)  # The parent of a row's child is that row.
        self.read(place.walk, hop.near)
        # Children come in key order, so a change of key can change what a rule sees.
        order = () if hop.up else map(hop.table.column, hop.table.key)
        self.read((*place.walk, hop), [*hop.far, *order])
        return Place((*place.walk, hop), hop.table)


def _move(to: Column | Hop) -> Step:
    if isinstance(to, Column):
        return Step("attribute", ColumnTest(to))
    return Step("parent" if to.up else "child", to)


def _together(bound: Iterable[tuple[Expr, Places]]) -> tuple[tuple[Expr, ...], Places]:
    pairs = list(bound)
    places = dict.fromkeys(place for _, each in pairs for place in each)
    return tuple(expr for expr, _ in pairs), tuple(places)


def _not_nodes() -> RuleSetError:
    return RuleSetError(
        "a step follows a value, and only rows have columns",
        hint="A slash makes a path. To divide, write div.",
    )
