"""Rows as nodes. A relative is loaded when a rule first asks for it, for a whole batch at once."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import Any

from srml_pg.engine.kinds import CannotCompute, ValueType
from srml_pg.engine.nodes import Node, Slot
from srml_pg.engine.polling import tick
from srml_pg.engine.storing import read
from srml_pg.engine.values import Value, spell
from srml_pg.language.tree import Expr, NodeTest, Step
from srml_pg.tables import sqlgen
from srml_pg.tables.bound import ColumnTest, Hop
from srml_pg.tables.catalog import Column, Table
from srml_pg.tables.introspection import Fetch

Image = list[str | None]
"""A row's columns as text, in the order of its Shape."""

_BATCH = 1000


class Shape:
    """The columns that a mini-DOM holds of one table."""

    def __init__(self, table: Table, columns: tuple[Column, ...]) -> None:
        self.table = table
        self.columns = columns
        self.places = {column.name: place for place, column in enumerate(columns)}
        self.identity = [self.places[column.name] for column in table.identity]

    def image_sql(self, alias: str, text_function: str) -> str:
        images = (sqlgen.image(c, f"{alias}.{c.sql}", text_function) for c in self.columns)
        return f"ARRAY[{', '.join(images)}]::text[]"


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
        self.loaded: dict[tuple[int, bool], tuple[Hop, list[Row]]] = {}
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
        return self.loaded[_slot(hop)][1]

    def select(self, axis: str, test: NodeTest) -> Sequence[Node]:
        if isinstance(test, ColumnTest):
            cell = self.cell(test.column)
            return () if self.image[cell.place] is None else (cell,)
        assert isinstance(test, Hop)
        if not axis.endswith("-sibling"):
            return self.relatives(test)
        rows = [row for parent in self.relatives(test.back) for row in parent.relatives(test)]
        place = _place_among(rows, self)
        if axis == "preceding-sibling":
            return rows[:place][::-1]
        return [row for row in rows[place:] if not _same_row(row, self)]

    def value(self) -> Value | None:
        raise CannotCompute("a row is used as a value")

    def name(self) -> tuple[str, str, str]:
        return "", "", self.shape.table.name

    def slots(self, target: Expr) -> Sequence[Slot]:
        assert isinstance(target, Step) and isinstance(target.test, ColumnTest)
        return (self.cell(target.test.column),)


class MiniDom:
    """The rows of one judgement. A stored row is one node, by whatever way it is reached."""

    def __init__(self, shapes: dict[Table, Shape], fetch: Fetch, text_function: str) -> None:
        self._shapes = shapes
        self._fetch = fetch
        self._text = text_function
        self._known: dict[tuple[int, tuple[str | None, ...]], Row] = {}
        self._unstored: tuple[Row, Row] | None = None

    def rows(self, table: Table, images: Sequence[Image], *, current: bool = True) -> list[Row]:
        """Nodes for rows that the caller has read. Old versions are not `current`."""
        batch: list[Row] = []
        shape = self._shapes[table]
        for image in images:
            row = Row(self, shape, image, batch)
            if current and shape.identity:
                self._known[id(shape), row.identity] = row
        return batch

    def unstored(self, table: Table, image: Image, stored: Image | None) -> Row:
        """A row that is about to be written, seen by its relatives in place of `stored`."""
        (row,) = self.rows(table, [image])
        self._unstored = row, self.rows(table, [stored], current=False)[0] if stored else row
        return row

    def load(self, hop: Hop, rows: list[Row]) -> None:
        found: dict[tuple[str | None, ...], list[Row]] = {row.texts(hop.near): [] for row in rows}
        keys = [key for key in found if None not in key]
        names = [column.name for column in hop.near]
        wanted = [{"#": n, **dict(zip(names, key, strict=True))} for n, key in enumerate(keys)]
        shape, batch = self._shapes[hop.table], list[Row]()
        for text in self._fetch(self._query(hop), [json.dumps(wanted)]) if keys else ():
            tick()
            number, image = json.loads(text)
            batch = batch if len(batch) < _BATCH else []
            found[keys[number]].append(self._stored(shape, image, batch))
        if self._unstored and shape is self._unstored[0].shape and shape.identity:
            new, old = self._unstored
            for key, relatives in found.items():
                relatives[:] = [r for r in relatives if not (r is new or _same_row(r, old))]
                if None not in key and new.texts(hop.far) == key:
                    relatives.insert(_place_among(relatives, new), new)
        for row in rows:
            row.loaded[_slot(hop)] = hop, found[row.texts(hop.near)]

    def _stored(self, shape: Shape, image: Image, batch: list[Row]) -> Row:
        if not shape.identity:
            return Row(self, shape, image, batch)
        key = id(shape), tuple([image[place] for place in shape.identity])
        if key not in self._known:
            self._known[key] = Row(self, shape, image, batch)
        return self._known[key]

    # SELECT [n, image] FROM <the keys> k JOIN <far table> r ON <link> ORDER BY <its key>
    def _query(self, hop: Hop) -> str:
        # json_to_recordset reads each key with its type's input function, never a user's cast.
        declared = ", ".join(f"{column.sql} {column.key_type}" for column in hop.near)
        matches = hop.link.matches("r", "k") if hop.up else hop.link.matches("k", "r")
        order = ", ".join(f"r.{hop.table.column(name).sql}" for name in hop.table.key) or "r.ctid"
        return (
            f'SELECT json_build_array(k."#", {self._shapes[hop.table].image_sql("r", self._text)})::text'
            f' FROM json_to_recordset($1::text::json) AS k("#" int4, {declared})'
            f" JOIN {hop.table.sql} AS r ON {matches}" + ("" if hop.up else f" ORDER BY {order}")
        )


def _slot(hop: Hop) -> tuple[int, bool]:
    return id(hop.link), hop.up  # Hashing a link would walk its tables' columns each time.


def _same_row(a: Row, b: Row) -> bool:
    return a is b or (bool(a.shape.identity) and a.identity == b.identity)


def _place_among(rows: list[Row], row: Row) -> int:
    """Where `row` is among rows in key order, or where it would go."""
    for place, other in enumerate(rows):
        if other is row:
            return place

    def key(of: Row) -> list[Any]:
        return [of.cell(column).value() for column in of.shape.table.identity]

    if None in key(row):
        return len(rows)
    return sum(key(other) < key(row) for other in rows)
