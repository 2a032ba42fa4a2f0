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
from typing import Any, TypeVar
from weakref import WeakSet

from sqlalchemy import Connection, Result, Table, event, inspect, select, tuple_
from sqlalchemy.exc import IntegrityError, NoReferenceError
from sqlalchemy.orm import InstanceState, Mapper, ORMExecuteState, Session, SessionTransaction
from sqlalchemy.orm.attributes import set_committed_value

Target = TypeVar("Target")
State = InstanceState[Any]

_BATCH = 1000
_FLUSHED = "srml_pg.flushed"
_WRITTEN = "srml_pg.written"

# Not event.contains: it goes by id(), and so takes a new target for a dead one at its address.
_tracked: WeakSet[Any] = WeakSet()


def track_corrections(target: Target) -> Target:
    """Make sessions show corrected values after each flush or DML statement. Returns `target`.

    `target` is a session, a session class, a sessionmaker or a scoped session, sync or async.
    """
    listened = _synchronous(target)
    if listened in _tracked:
        return target
    _tracked.add(listened)
    for name, listener in (
        ("after_flush", _note_flush),
        ("after_flush_postexec", _after_flush),
        ("do_orm_execute", _around_statement),
        ("after_soft_rollback", _after_rollback),
        ("before_commit", _before_commit),
    ):
        event.listen(listened, name, listener)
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


def _note_flush(session: Session, context: object) -> None:
    written = (*session.new, *session.dirty, *session.deleted)
    mappers = {inspect(instance).mapper for instance in written}
    session.info[_FLUSHED] = {table for mapper in mappers for table in mapper.tables}


def _after_flush(session: Session, context: object) -> None:
    _after_write(session, session.info.pop(_FLUSHED, ()))


def _around_statement(execution: ORMExecuteState) -> Result[Any] | None:
    if not (execution.is_insert or execution.is_update or execution.is_delete):
        return None
    result = execution.invoke_statement()
    mapper = execution.bind_mapper
    table = getattr(execution.statement, "table", None)
    _after_write(execution.session, mapper.tables if mapper else [table])
    return result


def _after_write(session: Session, tables: Iterable[Any]) -> None:
    written = {table for table in tables if isinstance(table, Table)}
    session.info.setdefault(_WRITTEN, set()).update(written)
    for conn, by_mapper in _loaded(session, written).items():
        _reread(session, conn, by_mapper)


def _after_rollback(session: Session, undone: SessionTransaction) -> None:
    # Leaving a savepoint expires only what the session itself wrote, and not what was corrected.
    if undone.nested and undone.parent and session.is_active:
        # Until `with begin_nested()` is over, only the outer transaction gives out connections.
        written = session.info.get(_WRITTEN, set())
        for conn, by_mapper in _loaded(session, written, undone.parent).items():
            _reread(session, conn, by_mapper)


def _before_commit(session: Session) -> None:
    """Deferred rules correct at commit, after which the session can no longer read.

    So they are run once beforehand, under a savepoint that is rolled back. The commit then runs
    them as it would have, and it is the commit that reports a violation.
    """
    if session.expire_on_commit or session.in_nested_transaction():
        return
    session.flush()
    for conn, by_mapper in _loaded(session, session.info.pop(_WRITTEN, set())).items():
        if getattr(conn.connection.dbapi_connection, "autocommit", False):
            continue
        savepoint = conn.begin_nested()
        try:
            with suppress(IntegrityError):
                conn.exec_driver_sql("SET CONSTRAINTS ALL IMMEDIATE")
                _reread(session, conn, by_mapper)
        finally:
            savepoint.rollback()


def _loaded(
    session: Session, written: set[Table], transaction: SessionTransaction | None = None
) -> dict[Connection, dict[Mapper[Any], list[State]]]:
    """The objects that a write to these tables may have made stale."""
    states: dict[Mapper[Any], list[State]] = defaultdict(list)
    for state in session.identity_map.all_states() if written else ():
        if not state.expired:
            states[state.mapper].append(state)
    linked = _linked(written, states)
    found: dict[Connection, dict[Mapper[Any], list[State]]] = defaultdict(dict)
    for mapper in states:
        if not linked.isdisjoint(mapper.tables):
            if transaction is None:
                conn = session.connection(bind_arguments={"mapper": mapper})
            else:
                conn = transaction.connection(mapper)
            if conn.dialect.name == "postgresql":
                found[conn][mapper] = states[mapper]
    return found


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


def _reread(session: Session, conn: Connection, by_mapper: dict[Mapper[Any], list[State]]) -> None:
    for mapper, states in by_mapper.items():
        names = [
            column.key
            for column in mapper.column_attrs
            if not column.deferred or any(column.key in state.dict for state in states)
        ]
        key = [mapper.get_property_by_column(c).class_attribute for c in mapper.primary_key]
        query = select(*key, *(getattr(mapper.class_, name) for name in names))
        for start in range(0, len(states), _BATCH):
            batch = {state.identity: state for state in states[start : start + _BATCH]}
            for row in conn.execute(query.where(tuple_(*key).in_(list(batch)))):
                if state := batch.get(tuple(row[: len(key)])):
                    _update(session, state, dict(zip(names, row[len(key) :], strict=True)))


def _update(session: Session, state: State, stored: dict[str, Any]) -> None:
    mapper, instance = state.mapper, state.obj()
    if instance is None:
        return
    if mapper.version_id_col is not None:
        version = mapper.get_property_by_column(mapper.version_id_col).key
        if state.dict.get(version, stored[version]) != stored[version]:
            return  # Someone else's change: taking it would defeat the optimistic lock.
    changed = [
        name
        for name, value in stored.items()
        if name not in state.committed_state  # The application's change, not yet flushed.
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
