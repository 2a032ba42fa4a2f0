"""Resolves the steps of an expression, and finds out which rows and columns it reads."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from srml_pg.errors import RuleSetError
from srml_pg.expressions import tree
from srml_pg.expressions.targets import joined, parts_of
from srml_pg.expressions.tree import Expr, KindTest, NameTest, Step
from srml_pg.plan import equalities, links
from srml_pg.plan.checks import ColumnTest, Hop, Reads, Walk
from srml_pg.plan.name_resolver import Mapping
from srml_pg.plan.routes import move, route
from srml_pg.plan.sql_forms import is_subscript, takes_subscripts
from srml_pg.plan.sql_names import SqlNames
from srml_pg.plan.tables import Column, Table

MAX_WALKS = 200
"""Each way from a row to its relatives becomes SQL in the triggers of every table on it."""

_ACCEPT_ROWS = {"count", "exists", "empty", "not", "boolean", "name", "local-name", "namespace-uri"}
_ANY_DEPTH = Step("descendant-or-self", KindTest("node"))
_ANYWHERE = tree.Path(tree.Root(), _ANY_DEPTH)
_TO_ROW = Step("parent", KindTest("node"))
_CURRENT = tree.Call("current")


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

    def __init__(
        self, mapping: Mapping, table: Table, target: Column | None, on: frozenset[str]
    ) -> None:
        self.reads: Reads = {(): frozenset()}
        self._mapping = mapping
        self._row = Place((), table)
        self._outermost = (self._row,)
        self._target = target
        self._names = SqlNames(mapping, table, has_old=bool(on))

    def bind(self, expr: Expr, *, value: bool) -> Expr:
        """With `value`, the result is used as a value, which a row does not have."""
        bind = self._value if value else self._bind
        return bind(expr, self._outermost, {tree.OLD: (self._row,)})[0]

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
                    "a database has no root for a path to start from",
                    hint="Write //name for the rows of a table, as in //rate[code = 'EUR'].",
                )
            case tree.Target():
                return expr, (replace(self._row, column=self._target),)
            case tree.Variable(name):
                return expr, variables[name]
            case tree.Call("current"):
                return expr, (self._row,)
            case Step() if here and (meant := self._names.meaning(expr, here[0].table)):
                return bind(meant)
            case Step(_, _, predicates) if predicates and self._has_subscripts(expr, here):
                return bind(tree.Sql("subscript", "", (replace(expr, predicates=()), *predicates)))
            case Step():
                return self._step(expr, here, variables)
            case tree.Sql("rows"):
                return bind(self._names.changed(expr, here[0].table if here else None))
            case tree.Sql(_, _, args):
                return replace(expr, args=_together(map(value, args))[0]), ()
            case tree.Path(left, Step("child", NameTest(str(name))) as step) if left == _ANYWHERE:
                path, places = self._anywhere(self._mapping.table(name), step.predicates, variables)
                first, *steps = parts_of(path)
                # So that a total over it has the same tree as a total over the row's children.
                plain = first == _CURRENT and here is self._outermost
                return joined(steps) if plain else path, places
            case tree.Path(tree.Path(left, middle), Step("child") as step) if middle == _ANY_DEPTH:
                start, places = bind(left)
                rest, places = self._step(replace(step, axis="//"), places, variables)
                return tree.Path(start, rest), places
            case tree.Path(left, right):
                left, places = bind(left)
                if not places:
                    raise _not_nodes()
                right, places = bind(right, places)
                return _path(left, right), places
            case tree.Filter(base, predicates):
                base, places = bind(base)
                # What PostgreSQL computes has no columns, so a name there can only be the row's.
                at = (
                    here
                    if isinstance(base, tree.Sql) and all(map(is_subscript, predicates))
                    else places
                )
                return tree.Filter(base, tuple(bind(p, at)[0] for p in predicates)), places
            case tree.Series(items):
                bound, places = _together(map(bind, items))
                return replace(expr, items=bound), places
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
                return replace(expr, left=bound[0], right=bound[1]), ()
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
        for each in moves:
            reached = [self._arrive(place, each) for place in here]
            here = tuple(dict.fromkeys([*here, *reached] if "-or-self" in each.axis else reached))
        predicates = tuple(self._bind(p, here, variables)[0] for p in step.predicates)
        if len(moves) == 1 or (moves and step.axis in ("//", "child", "attribute")):
            moves[-1], predicates = replace(moves[-1], predicates=predicates), ()
        path = joined(list(moves))
        return tree.Filter(path, predicates) if predicates else path, here

    def _anywhere(
        self, table: Table, predicates: tuple[Expr, ...], variables: Variables
    ) -> tuple[Expr, Places]:
        """`//table[...]`, as a hop from the row to which its equalities tie it."""
        starts: dict[tuple[Expr, Place], list[tuple[Column, Column, Expr]]] = {}
        for equality, step, other in equalities.candidates(predicates):
            far = self._own_column(table, step)
            near = self._one_column(self._names.started(other, table), variables)
            if far and near and near[1].column and links.can_link(near[1].column, far):
                found = starts.setdefault((near[0], replace(near[1], column=None)), [])
                if not any(a == near[1].column or b == far for a, b, _ in found):
                    found.append((near[1].column, far, equality))
        starts[_CURRENT, self._row] = starts.get((_CURRENT, self._row), [])
        (start, place), found = max(starts.items(), key=lambda each: len(each[1]))
        step = move(self._mapping.by_value(place.table, [(a, b) for a, b, _ in found], table))
        here = (self._arrive(place, step),)
        # A collation may take more texts for equal than rules do, so its equality is kept.
        used = {id(equality) for _, far, equality in found if not far.collation}
        rest = equalities.without(predicates, lambda part: id(part) in used)
        bound = tuple(self._bind(predicate, here, variables)[0] for predicate in rest)
        return tree.Path(start, replace(step, predicates=bound)), here

    def _has_subscripts(self, step: Step, here: Places) -> bool:
        column = self._own_column(here[0].table, step) if here and not here[0].column else None
        return bool(column and takes_subscripts(column) and all(map(is_subscript, step.predicates)))

    def _own_column(self, table: Table, step: Step) -> Column | None:
        name = step.test.local if isinstance(step.test, NameTest) else None
        if name and step.axis == "attribute":
            return self._mapping.column(table, name)
        if not (name and step.axis == "child" and self._mapping.has(table, name)):
            return None
        found = self._mapping.child(table, name)
        return found if isinstance(found, Column) else None

    def _one_column(self, path: Expr, variables: Variables) -> tuple[Expr, Place] | None:
        """The way to a row and the place of its column, if `path` is sure to give at most one."""
        first = parts_of(path)[0]
        if not (first == _CURRENT or isinstance(first, tree.Variable)):
            return None
        bound, places = self._bind(path, (), variables)
        *way, last = parts_of(bound)
        if len(places) > 1 or not (isinstance(last, Step) and isinstance(last.test, ColumnTest)):
            return None
        narrow = all(isinstance(s, Step) and s.axis in ("parent", "attribute") for s in way[1:])
        return (joined(way), places[0]) if narrow else None

    def _moves(self, step: Step, at: Place) -> list[Step]:
        """The bound steps that do what `step` does."""
        axis, test, table, mapping = step.axis, step.test, at.table, self._mapping
        name = test.local if isinstance(test, NameTest) else None
        anything = test == KindTest("node") or (isinstance(test, NameTest) and name is None)
        itself = anything or bool(name and mapping.answers_to(table, name))
        if at.column:
            if (axis, test) in (("child", KindTest("text")), ("self", KindTest("node"))):
                return []
            if axis == "parent" and itself:
                return [_TO_ROW]
            if axis == "ancestor" and name:
                rest = [] if itself else self._moves(step, Place(at.walk, table))
                return [_TO_ROW, *rest]
            if name and (hop := mapping.referent(table, at.column)):
                return [_TO_ROW, move(hop), *self._moves(step, Place(at.walk, hop.table))]
            raise RuleSetError(
                f'the column "{at.column.name}" has nothing below or beside it',
                hint=f"A slash makes a path. To divide, write {at.column.name} div {name or 'x'}.",
            )
        if axis == "self":
            if itself:
                return []
        elif axis == "attribute" and name:
            return [move(mapping.column(table, name))]
        elif axis == "child" and name:
            return [move(mapping.child(table, name))]
        elif axis == "parent" and (name or anything):
            return [move(mapping.hop(table, name, up=True))]
        elif axis.endswith("-sibling") and name and itself:
            if len(parents := mapping.hops(table, None, up=True)) > 1:
                raise RuleSetError(
                    f"a row of {table.label} has several parents, and so several sets of siblings",
                    hint=f"Go through one, as in parent::{parents[0].table.name}/{name}[...], "
                    "or declare only that reference in srml:database.",
                )
            return [Step(axis, mapping.hop(table, None, up=True).back)]
        elif name and (axis == "//" or axis.startswith(("ancestor", "descendant"))):
            return route(mapping, table, name, axis)
        raise RuleSetError(
            f"a step on the {axis} axis from {table.label} does not name the rows that it reads",
            hint="Name a column, a child table or a parent: qty, count(line), parent::cart.",
        )

    def _arrive(self, place: Place, step: Step) -> Place:
        if isinstance(step.test, ColumnTest):
            self.read(place.walk, [step.test.column])
            return replace(place, column=step.test.column)
        if not isinstance(step.test, Hop):
            return replace(place, column=None)
        hop = step.test
        if step.axis.endswith("-sibling"):
            self.read(place.walk, place.table.order)
            place = self._arrive(place, move(hop.back))
        if hop.up and not hop.recursive and place.walk[-1:] == (hop.back,):
            return Place(place.walk[:-1], hop.table)  # The parent of a row's child is that row.
        self.read(place.walk, [*hop.near, *(hop.far if "-or-self" in step.axis else ())])
        # Children come in key order, so a change of key can change what a rule sees.
        order = () if hop.up else hop.table.order
        self.read((*place.walk, hop), [*hop.far, *order, *(hop.near if hop.recursive else ())])
        return Place((*place.walk, hop), hop.table)


def _path(left: Expr, right: Expr) -> Expr:
    """`left/right`. A path through a foreign key column becomes the plain hop to its parent."""
    *before, last = parts_of(left)
    first, *rest = parts_of(right)
    if not (isinstance(last, Step) and isinstance(last.test, ColumnTest)) or last.predicates:
        return tree.Path(left, right)
    hop = rest[0].test if first == _TO_ROW and rest and isinstance(rest[0], Step) else None
    through = isinstance(hop, Hop) and not hop.recursive and last.test.column in hop.near
    return joined([*before, *rest]) if through else tree.Path(left, right)


def _together(bound: Iterable[tuple[Expr, Places]]) -> tuple[tuple[Expr, ...], Places]:
    pairs = list(bound)
    places = dict.fromkeys(place for _, each in pairs for place in each)
    return tuple(expr for expr, _ in pairs), tuple(places)


def _not_nodes() -> RuleSetError:
    return RuleSetError(
        "a step follows a value, and only rows have columns",
        hint="A slash makes a path. To divide, write div.",
    )
