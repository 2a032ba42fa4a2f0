"""Reading again the rows that SQLAlchemy objects were loaded from, without touching the objects."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, select, tuple_
from sqlalchemy.orm import InstanceState, Mapper, QueryContext

State = InstanceState[Any]

_BATCH = 1000
_SCHEMAS = "srml_pg.schemas"


def note_schemas(state: State, context: QueryContext | None, attributes: object = None) -> None:
    """Listens for loads, since a statement may have taken the row from a schema of its choice."""
    if isinstance(context, QueryContext):
        options = {**context.query.get_execution_options(), **context.execution_options}
        if schemas := options.get("schema_translate_map"):
            state.info[_SCHEMAS] = tuple(schemas.items())
        elif attributes is None:
            state.info.pop(_SCHEMAS, None)


def loaded_columns(state: State) -> tuple[str, ...]:
    """The attributes that are loaded from the row, or that its last write has left to be."""
    return tuple(
        column.key
        for column in state.mapper.column_attrs
        # The value of a query_expression() came from a query, which alone can give it again.
        if ("query_expression", True) not in column.strategy_key
        # load_only() and defer() leave a callable. The role may be unable to read such a column.
        and (column.key in state.dict or not (column.deferred or column.key in state.callables))
    )


def stored_rows(
    conn: Connection, wanted: Iterable[tuple[State, Sequence[str]]], *, lock: bool = False
) -> Iterator[tuple[State, dict[str, Any]]]:
    """The stored values of the named attributes, for each object whose row still exists."""
    groups: dict[tuple[Mapper[Any], Sequence[str], Any], list[State]] = defaultdict(list)
    for state, names in wanted:
        groups[state.mapper, tuple(names), state.info.get(_SCHEMAS)].append(state)
    for (mapper, names, schemas), states in groups.items():
        key = [mapper.get_property_by_column(c).class_attribute for c in mapper.primary_key]
        query = select(*key, *(getattr(mapper.class_, name) for name in names))
        if schemas:
            query = query.execution_options(schema_translate_map=dict(schemas))
        if lock:
            query = query.with_for_update(key_share=True).order_by(*key)
        for start in range(0, len(states), _BATCH):
            batch = {state.identity: state for state in states[start : start + _BATCH]}
            for row in conn.execute(query.where(tuple_(*key).in_(list(batch)))):
                if found := batch.get(tuple(row[: len(key)])):
                    yield found, dict(zip(names, row[len(key) :], strict=True))
