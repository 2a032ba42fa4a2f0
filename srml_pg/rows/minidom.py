"""Rows as nodes. A relative is loaded when a rule first asks for it, for a whole batch at once."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TYPE_CHECKING

from srml_pg.engine.cancellation import tick
from srml_pg.engine.coercion import read
from srml_pg.engine.kinds import CannotCompute, ValueType
from srml_pg.engine.nodes import Node, Slot
from srml_pg.engine.values import Value, spell
from srml_pg.expressions.tree import Expr, NodeTest, Sql, Step
from srml_pg.plan.checks import BoundRule, ColumnTest, Hop, Recipe, SqlCall
from srml_pg.plan.plan import sibling_keys
from srml_pg.plan.quoting import identifier
from srml_pg.plan.tables import Column, Table
from srml_pg.sqlgen.trees import DISTANCE, reachable

if TYPE_CHECKING:
    from srml_pg.plan.catalog import Fetch

Image = list[str | None]
"""A row's columns as text, in the order of its Shape."""

AsOwner = Callable[[Table, str, str], Sequence[str]]
"""Runs a query that has one parameter with the rights of a table's owner, and no more."""

MAX_ROWS = 20_000
"""Descendants in the mini-DOM of several rows. One row gets all that its rules read."""

JSON_TYPES = ('"pg_catalog"."json"', '"pg_catalog"."jsonb"')
"""A JSON string is read into any other type as the value's text, and into these as a string."""

_BATCH = 1000
_NUMBER = "#n"


class Crowded(Exception):
    """The rows being judged have too many descendants to be judged together."""


class Shape:
    """The columns that a mini-DOM holds of one table."""

    def __init__(self, table: Table, columns: tuple[Column, ...], image: str | None = None) -> None:
        """`image` is `image_sql` for the alias `r`, where that is known already."""
        self.table = table
        self.columns = columns
        self.places = {column.name: place for place, column in enumerate(columns)}
        self.identity = [self.places[column.name] for column in table.identity]
        self._image = image

    def image_sql(self, alias: str, text_function: str) -> str:
        if self._image and alias == "r":
            return self._image
        from srml_pg.sqlgen import columns as sql_columns  # A writer's connection does without it.

        images = (sql_columns.image(c, f"{alias}.{c.sql}", text_function) for c in self.columns)
        return f"ARRAY[{', '.join(images)}]::text[]"


def records(types: Mapping[str, str]) -> str:
    """A subquery over `$1`, a JSON array of objects, with these fields and types.

    Each text is read by its type's input function, never by a cast that a user could define.
    """
    declared, selected = [], []
    for name, type_ in types.items():
        is_json = type_ in JSON_TYPES
        declared.append(f"{identifier(name)} {'text' if is_json else type_}")
        selected.append(f"j.{identifier(name)}" + f"::{type_}" * is_json)
    source = f"pg_catalog.json_to_recordset($1::json) AS j({', '.join(declared)})"
    return f"(SELECT {', '.join(selected)} FROM {source})"


def key_types(columns: Sequence[Column]) -> dict[str, str]:
    return {column.name: column.key_type for column in columns}


def same_key(columns: Sequence[Column]) -> str:
    """The condition that the row `r` has the key `k`."""
    return " AND ".join(f"{c.of('r')} {c.equals} k.{c.sql}" for c in columns)


class Cell(Node):
    """A column of a row: a node unless it is NULL, and a slot either way."""

    __slots__ = ("_value", "column", "place", "row")

    def __init__(self, row: Row, place: int) -> None:
        self.row = row
        self.place = place
        self.column = row.shape.columns[place]
        self._value: Value | None = None

    def select(self, axis: str, test: NodeTest) -> Sequence[Node]:
        return (self.row,)  # The binder lets no other step start from a column.

    def value(self) -> Value | None:
        if self._value is None and (text := self.row.image[self.place]) is not None:
            self._value = read(text, self.column.type)
        return self._value

    def name(self) -> tuple[str, str, str]:
        return "", "", self.column.name

    @property
    def node(self) -> Node | None:
        return None if self.row.image[self.place] is None else self

    @property
    def holder(self) -> Node:
        return self.row

    @property
    def type(self) -> ValueType:
        return self.column.type

    def write(self, value: Value | None) -> bool:
        row = self.row
        row.image[self.place], self._value = None if value is None else spell(value), None
        row.loaded = {k: v for k, v in row.loaded.items() if self.column not in v[0].near}
        return True


class Row(Node):
    __slots__ = ("_cells", "batch", "dom", "image", "loaded", "shape")

    def __init__(self, dom: MiniDom, shape: Shape, image: Image, batch: list[Row]) -> None:
        self.dom = dom
        self.shape = shape
        self.image = image
        self.batch = batch
        self.loaded: dict[tuple[int, bool, bool], tuple[Hop, list[Row]]] = {}
        self._cells: dict[str, Cell] = {}
        batch.append(self)

    def cell(self, column: Column) -> Cell:
        found = self._cells.get(column.name)
        if found is None:
            found = self._cells[column.name] = Cell(self, self.shape.places[column.name])
        return found

    def texts(self, columns: Sequence[Column]) -> tuple[str | None, ...]:
        return tuple([self.image[self.shape.places[column.name]] for column in columns])

    @property
    def identity(self) -> tuple[str | None, ...]:
        return tuple([self.image[place] for place in self.shape.identity])

    def relatives(self, hop: Hop) -> list[Row]:
        if _slot(hop) not in self.loaded:
            self.dom.load(hop, [row for row in self.batch if _slot(hop) not in row.loaded])
        found, hidden = self.loaded[_slot(hop)][1], self.dom.hidden
        return [row for row in found if row not in hidden] if hidden else found

    def select(self, axis: str, test: NodeTest) -> Sequence[Node]:
        if isinstance(test, ColumnTest):
            cell = self.cell(test.column)
            return () if self.image[cell.place] is None else (cell,)
        assert isinstance(test, Hop)
        if axis.endswith("-or-self"):
            others = [row for row in self.relatives(test) if not _same_row(row, self)]
            place = 0 if test.up else self.dom.place_among(others, self, test)
            return [*others[:place], self, *others[place:]]
        if not axis.endswith("-sibling"):
            return self.relatives(test)
        rows = [row for parent in self.relatives(test.back) for row in parent.relatives(test)]
        place = self.dom.place_among(rows, self, test)
        if axis == "preceding-sibling":
            return rows[:place][::-1]
        return [row for row in rows[place:] if not _same_row(row, self)]

    def value(self) -> Value | None:
        raise CannotCompute("a row is used as a value")

    def name(self) -> tuple[str, str, str]:
        return "", "", self.shape.table.name

    def compute(self, call: Sql, args: Sequence[Sequence[Value]]) -> Sequence[Value]:
        assert isinstance(call, SqlCall)
        return self.dom.compute(self.shape.table, call.recipe, args)

    def is_null(self, test: NodeTest) -> bool:
        if not isinstance(test, Hop):
            return True
        # A step to siblings has the hop from their parent, whose columns this row does not have.
        return test.up and None in self.texts(test.near)

    def slots(self, target: Expr) -> Sequence[Slot]:
        assert isinstance(target, Step) and isinstance(target.test, ColumnTest)
        return (self.cell(target.test.column),)


class MiniDom:
    """The rows of one judgement. A stored row is one node, by whatever way it is reached."""

    def __init__(
        self,
        shapes: dict[Table, Shape],
        fetch: Fetch,
        text_function: str,
        limited: Collection[Hop] = (),
        as_owner: AsOwner | None = None,
    ) -> None:
        """It raises Crowded rather than load more than MAX_ROWS by the `limited` hops."""
        self.size = 0
        self._limited = limited
        self._shapes = shapes
        self._fetch = fetch
        self._as_owner = as_owner
        self._text = text_function
        self._computed: dict[tuple[int, str], list[Value]] = {}
        self._known: dict[tuple[int, tuple[str | None, ...]], Row] = {}
        self._unkeyed: dict[tuple[int, tuple[str | None, ...]], list[Row]] = {}
        self.hidden: set[Row] = set()
        """Rows that their relatives do not see, for now."""
        self._unstored: tuple[Row, Row] | None = None

    def rows(self, table: Table, images: Sequence[Image], *, current: bool = True) -> list[Row]:
        """Nodes for rows that the caller has read. Old versions are not `current`."""
        batch: list[Row] = []
        shape = self._shapes[table]
        for image in images:
            row = Row(self, shape, list(image), batch)
            if current and shape.identity:
                self._known[id(shape), row.identity] = row
            elif current:
                self._unkeyed.setdefault((id(shape), tuple(image)), []).append(row)
        return batch

    def unstored(
        self,
        table: Table,
        image: Image,
        stored: Image | None,
        stamp: BoundRule | None = None,
        old: Row | None = None,
    ) -> Row:
        """A row that is about to be written, seen by its relatives in place of `stored`. They do
        not see what the writer gave for the target of `stamp`."""
        row = seen = self.rows(table, [image])[0]
        if stamp and stamp.target:
            (seen,) = self.rows(table, [image], current=False)
            seen.cell(stamp.target).write(before_stamp(stamp, row, old))
        self._unstored = seen, self.rows(table, [stored], current=False)[0] if stored else row
        return row

    def compute(self, table: Table, recipe: Recipe, args: Sequence[Sequence[Value]]) -> list[Value]:
        """Has PostgreSQL compute a call in a rule on `table`."""
        from srml_pg.rows import calls  # Most plans have none.

        handed = calls.handed(recipe, args)
        volatile = any(routine.volatility == "volatile" for routine in recipe.routines)
        if volatile or (id(recipe), handed) not in self._computed:
            sql = calls.query(recipe, records(calls.types(recipe)), self._text)
            if self._as_owner and not all(routine.trusted for routine in recipe.routines):
                texts = self._as_owner(table, sql, handed)
            else:
                texts = self._fetch(sql, [handed])
            values = [read(text, recipe.result.type) for text in texts if text is not None]
            self._computed[id(recipe), handed] = values
        return self._computed[id(recipe), handed]

    def load(self, hop: Hop, rows: list[Row]) -> None:
        found: dict[tuple[str | None, ...], list[Row]] = {row.texts(hop.near): [] for row in rows}
        keys = [key for key in found if None not in key]
        names = [column.name for column in hop.near]
        wanted = [{_NUMBER: n, **dict(zip(names, k, strict=True))} for n, k in enumerate(keys)]
        limited = hop in self._limited
        sql = self._query(hop) + f" LIMIT {MAX_ROWS + 1}" * limited
        texts = self._fetch(sql, [json.dumps(wanted, ensure_ascii=False)]) if keys else ()
        self.size += len(texts) * limited
        if self.size > MAX_ROWS:
            raise Crowded
        shape, batch = self._shapes[hop.table], list[Row]()
        met: Counter[object] = Counter()
        for text in texts:
            tick()
            number, image = json.loads(text)
            batch = batch if len(batch) < _BATCH else []
            found[keys[number]].append(self._stored(shape, image, batch, met))
        if (
            self._unstored
            and shape is self._unstored[0].shape
            and shape.identity
            and not hop.recursive
        ):
            self._substitute(hop, found, *self._unstored)
        for row in rows:
            row.loaded[_slot(hop)] = hop, found[row.texts(hop.near)]

    def place_among(self, rows: list[Row], row: Row, hop: Hop) -> int:
        """Where `row` is among rows in key order, or where it would go. Only PostgreSQL knows the
        order of a collation, an enum or a type of its own."""
        if row in rows:
            return rows.index(row)
        key = hop.table.order
        if not (rows and key):
            return len(rows)
        names = [column.name for column in key]
        keys = [dict(zip(names, each.texts(key), strict=True)) for each in (row, *rows)]
        keys[0][_NUMBER] = "1"
        order = ", ".join(f"k.{c.sql}" + f" COLLATE {c.collation}" * bool(c.collation) for c in key)
        own = identifier(_NUMBER)
        (place,) = self._fetch(
            f"SELECT (place - 1)::text FROM (SELECT k.{own}, row_number() OVER (ORDER BY {order},"
            f" k.{own}) AS place FROM {records({_NUMBER: 'int4', **key_types(key)})} AS k) AS k"
            f" WHERE k.{own} IS NOT NULL",
            [json.dumps(keys, ensure_ascii=False)],
        )
        return int(place)

    def _substitute(
        self, hop: Hop, found: dict[tuple[str | None, ...], list[Row]], new: Row, old: Row
    ) -> None:
        """Puts the unstored row among the relatives that it will have, and among no others."""
        # Keys can be equal and still be spelled differently, so the way up is asked as well.
        homes = {new.texts(hop.far)}
        homes.update(row.texts(hop.near) for row in new.loaded.get(_slot(hop.back), (hop, ()))[1])
        for key, relatives in found.items():
            at_home = key in homes and None not in key
            relatives[:] = [
                row for row in relatives if (at_home if row is new else not _same_row(row, old))
            ]
            if at_home and new not in relatives:
                relatives.insert(self.place_among(relatives, new, hop), new)

    def _stored(self, shape: Shape, image: Image, batch: list[Row], met: Counter[object]) -> Row:
        if not shape.identity:
            # A row that the caller gave has no key to be known by, but equal rows are alike.
            same = id(shape), tuple(image)
            met[same] += 1
            given = self._unkeyed.get(same, ())
            return (
                given[met[same] - 1] if met[same] <= len(given) else Row(self, shape, image, batch)
            )
        key = id(shape), tuple([image[place] for place in shape.identity])
        if key not in self._known:
            self._known[key] = Row(self, shape, image, batch)
        return self._known[key]

    # SELECT [n, image] FROM <the keys> k JOIN <far table> r ON <link> ORDER BY <its key>
    def _query(self, hop: Hop) -> str:
        keys = records({_NUMBER: "int4", **key_types(hop.near)})
        image = self._shapes[hop.table].image_sql("r", self._text)
        order = ", ".join(f"r.{column.sql}" for column in hop.table.order)
        source = f"JOIN {hop.table.sql} AS r ON {hop.matches('k', 'r')}"
        if not (hop.recursive or hop.table.strict_order):
            order += ", " * bool(order) + "r.ctid"
        if hop.recursive:
            source = f"CROSS JOIN LATERAL ({reachable(hop, 'k', hop.table.sql, 'ab')}) AS r"
            order = f"r.{DISTANCE}" if hop.up or not order else order
        unordered = hop.up and not (hop.recursive or hop.link.by_value)
        return (
            f"SELECT json_build_array(k.{identifier(_NUMBER)}, {image})::text FROM {keys} AS k"
            f" {source}" + ("" if unordered else f" ORDER BY {order}")
        )


def before_stamp(stamp: BoundRule, row: Row, old: Row | None) -> Value | None:
    """What a row's siblings see in a stamp's target: its old value, if the row was among them."""
    assert stamp.target
    if old and all(row.cell(c).value() == old.cell(c).value() for c in sibling_keys(stamp)):
        return old.cell(stamp.target).value()
    return None


def _slot(hop: Hop) -> tuple[int, bool, bool]:
    # Hashing a link would walk its tables' columns each time.
    return id(hop.link), hop.up, hop.recursive


def _same_row(a: Row, b: Row) -> bool:
    return a is b or (bool(a.shape.identity) and a.identity == b.identity)
