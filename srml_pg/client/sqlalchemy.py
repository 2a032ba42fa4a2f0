"""Keeps the objects of a SQLAlchemy session in step with the corrections that rules make.

A write can correct its own row, a parent, a child, or a row several links away through rows that
are not loaded. The session cannot know which. So after each write it rereads its loaded objects
in the tables linked to the written ones. They are reread at once and not expired, because an
async session cannot load an attribute on access.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakSet

from sqlalchemy import Connection, Result, Table, event, inspect, update
from sqlalchemy.exc import IntegrityError, NoReferenceError
from sqlalchemy.orm import Mapper, ORMExecuteState, Session, SessionTransaction
from sqlalchemy.orm.attributes import set_committed_value

from srml_pg.client import orm_edits as edits
from srml_pg.client import orm_versions as versions
from srml_pg.client.orm_rows import State, loaded_columns, note_schemas, stored_rows
from srml_pg.client.workers import SET_IMMEDIATE_ON_WORKERS

Target = TypeVar("Target")
Loaded = dict[Connection, list[State]]

_FLUSH = "srml_pg.flush"
_WRITTEN = "srml_pg.written"

# Not event.contains: it goes by id(), and so takes a new target for a dead one at its address.
_tracked: WeakSet[Any] = WeakSet()


@dataclass
class _Write:
    """A flush or a statement, and what was known of the objects' versions before it."""

    tables: set[Table] = field(default_factory=set)
    current: set[State] = field(default_factory=set)
    locked: set[State] = field(default_factory=set)


def track_corrections(target: Target) -> Target:
    """Make sessions show corrected values after each flush or DML statement. Returns `target`.

    `target` is a session, a session class, a sessionmaker or a scoped session, sync or async.
    """
    listened = _synchronous(target)
    if listened in _tracked:
        return target
    _tracked.add(listened)
    for name, listener in (
        ("loaded_as_persistent", _on_arrival),
        ("detached_to_persistent", _on_arrival),
        ("before_flush", _before_flush),
        ("after_flush", _note_flush),
        ("after_flush_postexec", _after_flush),
        ("do_orm_execute", _around_statement),
        ("after_soft_rollback", _after_rollback),
        ("before_commit", _before_commit),
    ):
        event.listen(listened, name, listener)
    if not event.contains(Mapper, "load", note_schemas):
        # Sessions have no such events, so these are for all mappers. They change nothing in the
        # objects of a session that is not tracked.
        event.listen(Mapper, "load", note_schemas, raw=True)
        event.listen(Mapper, "refresh", note_schemas, raw=True)
        event.listen(Mapper, "refresh", versions.forget, raw=True)
        event.listen(Mapper, "refresh", edits.renew_copies, raw=True)
        event.listen(Mapper, "before_update", _before_row, raw=True)
        event.listen(Mapper, "before_delete", _before_row, raw=True)
    return target


def _synchronous(target: Any) -> Any:
    """What emits the events. Told by attributes, since the async classes need greenlet."""
    target = getattr(target, "session_factory", target)
    if hasattr(target, "sync_session"):
        return target.sync_session
    factory = getattr(target, "class_", target)
    if not hasattr(factory, "sync_session_class"):
        return target
    if factory is target:
        target.sync_session_class = _own_subclass(target.sync_session_class)
        return target.sync_session_class
    base = target.kw.get("sync_session_class") or factory.sync_session_class
    target.configure(sync_session_class=_own_subclass(base))
    return target.kw["sync_session_class"]


def _own_subclass(base: Any) -> Any:
    """A class to listen on without affecting every other session."""
    base = getattr(base, "class_", base)  # It may be a sessionmaker.
    return base if base.__module__ == __name__ else type(base.__name__, (base,), {})


def _on_arrival(session: Session, instance: Any) -> None:
    edits.keep_copies(inspect(instance))


def _before_flush(session: Session, context: object, instances: object) -> None:
    changed = [o for o in session.dirty if session.is_modified(o, include_collections=False)]
    saved = set(map(inspect, (*changed, *session.deleted)))
    for state in saved:
        versions.refuse_overwrite(state)
    write = session.info[_FLUSH] = _Write(_flushed_tables(session))
    for conn, states in _loaded(session, write.tables, versioned=True).items():
        write.locked |= versions.current(conn, (s for s in states if s in saved), lock=True)
        write.current |= versions.current(conn, (s for s in states if s not in saved))


def _before_row(mapper: Mapper[Any], conn: Connection, state: State) -> None:
    write = state.session.info.get(_FLUSH) if state.session else None
    if write and state in write.locked:
        versions.follow(conn, state)


def _note_flush(session: Session, context: object) -> None:
    write = session.info.setdefault(_FLUSH, _Write())
    write.tables |= _flushed_tables(session)
    write.locked.update(map(inspect, session.new))  # Nobody else can see these rows yet.
    for state in map(inspect, (*session.new, *session.dirty)):
        edits.keep_copies(state, state.committed_state)


def _flushed_tables(session: Session) -> set[Table]:
    written = (*session.new, *session.dirty, *session.deleted)
    mappers = {inspect(instance).mapper for instance in written}
    return _tables(table for mapper in mappers for table in mapper.tables)


def _tables(candidates: Iterable[object]) -> set[Table]:
    return {table for table in candidates if isinstance(table, Table)}


def _after_flush(session: Session, context: object) -> None:
    _after_write(session, session.info.pop(_FLUSH, _Write()))


def _around_statement(execution: ORMExecuteState) -> Result[Any] | None:
    if not (execution.is_insert or execution.is_update or execution.is_delete):
        return None
    session, mapper = execution.session, execution.bind_mapper
    tables = _tables(mapper.tables if mapper else [getattr(execution.statement, "table", None)])
    write = _Write(tables, _current(_loaded(session, tables, versioned=True)))
    result = execution.invoke_statement()
    _after_write(session, write)
    return result


def _current(loaded: Loaded) -> set[State]:
    return {state for conn, states in loaded.items() for state in versions.current(conn, states)}


def _after_write(session: Session, write: _Write) -> None:
    session.info.setdefault(_WRITTEN, set()).update(write.tables)
    for conn, states in _loaded(session, write.tables).items():
        _reread(session, conn, states, write)


def _after_rollback(session: Session, undone: SessionTransaction) -> None:
    session.info.pop(_FLUSH, None)
    # Leaving a savepoint expires only what the session itself wrote, and not what was corrected.
    if undone.nested and undone.parent and session.is_active:
        # Until `with begin_nested()` is over, only the outer transaction gives out connections.
        written = session.info.get(_WRITTEN, set())
        for conn, states in _loaded(session, written, undone.parent).items():
            _reread(session, conn, states, _Write())


def _before_commit(session: Session) -> None:
    """Deferred rules correct at commit, after which the session can no longer read.

    So they are run once beforehand, under a savepoint that is rolled back. The commit then runs
    them as it would have, and it is the commit that reports a violation.
    """
    if session.expire_on_commit or session.in_nested_transaction():
        return
    session.flush()
    for conn, states in _loaded(session, session.info.pop(_WRITTEN, set())).items():
        if getattr(conn.connection.dbapi_connection, "autocommit", False):
            continue
        write = _Write(current=versions.current(conn, states))
        with suppress(IntegrityError), conn.begin_nested() as savepoint:
            conn.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")
            conn.exec_driver_sql(SET_IMMEDIATE_ON_WORKERS)
            _reread(session, conn, states, write)
            if write.current:
                # This run is kept, since a second one would give the rows other versions.
                conn.exec_driver_sql("SET CONSTRAINTS ALL DEFERRED")
            else:
                savepoint.rollback()


def _loaded(
    session: Session,
    written: set[Table],
    transaction: SessionTransaction | None = None,
    *,
    versioned: bool = False,
) -> Loaded:
    """The objects that a write to these tables may make stale.

    With `versioned`, only those whose version the server sets.
    """
    states: dict[Mapper[Any], list[State]] = defaultdict(list)
    for state in session.identity_map.all_states() if written else ():
        if not state.expired and (not versioned or versions.set_by_server(state.mapper)):
            states[state.mapper].append(state)
    linked = _linked(written, states) if states else set()
    found: Loaded = defaultdict(list)
    for mapper in states:
        if not linked.isdisjoint(mapper.tables):
            for state, conn in _connections(session, transaction, states[mapper]):
                if conn.dialect.name == "postgresql":
                    found[conn].append(state)
    return found


def _connections(
    session: Session, transaction: SessionTransaction | None, states: list[State]
) -> Iterable[tuple[State, Connection]]:
    """For objects of one class, the connection that would write each: no replica, and no other
    shard than its own."""
    mapper = states[0].mapper
    if by_object := session.connection_callable:
        return [
            (state, by_object(mapper, it)) for state in states if (it := state.obj()) is not None
        ]
    clause = update(mapper)
    if transaction is None:
        conn = session.connection(bind_arguments={"mapper": mapper, "clause": clause})
    else:
        conn = transaction.connection(mapper, clause=clause)
    return [(state, conn) for state in states]


def _linked(tables: set[Table], mappers: Iterable[Mapper[Any]]) -> set[Any]:
    """`tables`, and all that foreign keys and relationships lead to, in either direction."""
    neighbours: dict[Any, set[Any]] = defaultdict(set)
    links: list[tuple[Any, Any]] = []
    for metadata in {table.metadata for table in tables}:
        for key in (key for table in metadata.tables.values() for key in table.foreign_keys):
            with suppress(NoReferenceError):  # Its table is not mapped, so nothing is loaded.
                links.append((key.parent.table, key.column.table))
    links += (
        (local.table, remote.table)
        for registry in {mapper.registry for mapper in mappers}
        for mapper in registry.mappers
        for relationship in mapper.relationships
        for local, remote in relationship.local_remote_pairs or ()
    )
    for one, other in links:
        neighbours[one].add(other)
        neighbours[other].add(one)
    reached, waiting = set[Any](tables), list[Any](tables)
    while waiting:
        new = neighbours[waiting.pop()] - reached
        reached |= new
        waiting += new
    return reached


def _reread(session: Session, conn: Connection, states: list[State], write: _Write) -> None:
    for state, stored in stored_rows(conn, ((state, loaded_columns(state)) for state in states)):
        locked, was_current = state in write.locked, state in write.current
        if versions.may_take(state, stored, locked=locked, was_current=was_current):
            _update(session, state, stored)


def _update(session: Session, state: State, stored: dict[str, Any]) -> None:
    mapper, instance = state.mapper, state.obj()
    if instance is None:
        return
    changed = [
        name
        for name, value in stored.items()
        if not edits.is_unsaved(state, name)
        and not (
            name in state.dict
            and mapper.columns[name].type.compare_values(state.dict[name], value) is True
        )
    ]
    moved = {mapper.columns[name] for name in changed if name in state.dict}
    for name in changed:
        set_committed_value(instance, name, stored[name])
    if changed:
        state.manager.dispatch.refresh(state, None, changed)  # Composites and mutables listen.
    # A corrected foreign key leads to another object.
    if stale := [link.key for link in mapper.relationships if link.local_columns & moved]:
        session.expire(instance, stale)
