"""SQLAlchemy's optimistic locking, where the server sets the version, as it does `xmin`.

A correction gives the row a new version, and the object must take it, or its next save would
fail. It must not take another writer's. So the version is read before each write, and only an
object that was current then may take the one that it finds afterwards.

An object that is being saved is locked for that reading, so nobody can come between. Locking the
other loaded objects would make the application's writers wait for each other, so there somebody
can. For that case the columns that came with the new version are remembered, and an attempt to
overwrite one of them is stale.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection
from sqlalchemy.orm import Mapper
from sqlalchemy.orm.attributes import set_committed_value

from srml_pg.client.orm_edits import last_known
from srml_pg.client.orm_rows import State, stored_rows

_HISTORY = "srml_pg.versions"


@dataclass
class _History:
    versions: list[Any] = field(default_factory=list)
    """Those that the object had before it took another."""
    unsure: set[str] = field(default_factory=set)
    """Attributes that a correction has changed, or else another writer at the same moment."""


def version_name(mapper: Mapper[Any]) -> str | None:
    column = mapper.version_id_col
    return None if column is None else mapper.get_property_by_column(column).key


def set_by_server(mapper: Mapper[Any]) -> bool:
    return mapper.version_id_col is not None and mapper.version_id_generator is False


def current(conn: Connection, states: Iterable[State], *, lock: bool = False) -> set[State]:
    """Those with a version set by the server, which is still the one that they have."""
    wanted = [
        (state, [name])
        for state in states
        if set_by_server(state.mapper)
        and (name := version_name(state.mapper))
        and name in state.dict
    ]
    return {
        state
        for state, stored in stored_rows(conn, wanted, lock=lock)
        if all(state.dict[name] == version for name, version in stored.items())
    }


def may_take(state: State, stored: dict[str, Any], *, locked: bool, was_current: bool) -> bool:
    """Whether the object can take the stored row without defeating its optimistic lock."""
    name = version_name(state.mapper)
    if name is None or name not in state.dict or state.dict[name] == stored[name]:
        return True
    if not set_by_server(state.mapper):
        return False
    history = state.info.setdefault(_HISTORY, _History())
    # A savepoint that is rolled back brings back an earlier version.
    if stored[name] in history.versions:
        return True
    if not (locked or was_current):
        return False
    history.versions.append(state.dict[name])
    if not locked:
        known = last_known(state)
        history.unsure |= {
            key
            for key, value in stored.items()
            if key != name
            and key in known
            and state.mapper.columns[key].type.compare_values(known[key], value) is not True
        }
    return True


def refuse_overwrite(state: State) -> None:
    """Give an object its old version back if it changes an attribute that may be another's."""
    history, name = state.info.get(_HISTORY), version_name(state.mapper)
    if history and name and not history.unsure.isdisjoint(state.committed_state):
        set_committed_value(state.obj(), name, history.versions[0])


def follow(conn: Connection, state: State) -> None:
    """Take the version of a locked row, which the same flush may have corrected meanwhile."""
    if name := version_name(state.mapper):
        for _, stored in stored_rows(conn, [(state, [name])]):
            set_committed_value(state.obj(), name, stored[name])


def forget(state: State, context: object, attributes: Container[object] | None) -> None:
    """Listens for refreshes. The application has then asked for the row as it is."""
    if context is not None and (attributes is None or version_name(state.mapper) in attributes):
        state.info.pop(_HISTORY, None)
