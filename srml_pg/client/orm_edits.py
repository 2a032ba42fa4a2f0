"""Changes made inside an object's JSON or array value, which SQLAlchemy does not notice.

The application announces them later, with `flag_modified`, and a flush may come first. To reread
the row would then lose them. So a copy of each such value is kept, as it was loaded or saved.
"""

from __future__ import annotations

from collections.abc import Iterable
from copy import deepcopy
from typing import Any

from srml_pg.client.orm_rows import State

_COPIES = "srml_pg.copies"


def keep_copies(state: State, names: Iterable[str] | None = None) -> None:
    """Of the named attributes, or of all."""
    copies = state.info.setdefault(_COPIES, {})
    for name in list(state.dict if names is None else names):
        copies.pop(name, None)
        if isinstance(value := state.dict.get(name), dict | list) and name in state.mapper.columns:
            copies[name] = deepcopy(value)


def renew_copies(state: State, context: object, names: Iterable[str] | None) -> None:
    """Listens for refreshes in every session, of which only the tracked ones keep copies."""
    if _COPIES in state.info:
        keep_copies(state, names)


def is_unsaved(state: State, name: str) -> bool:
    """Whether the application has changed the attribute since it was last loaded or flushed."""
    copies = state.info.get(_COPIES, {})
    edited = name in copies and name in state.dict and state.dict[name] != copies[name]
    return edited or name in state.committed_state


def last_known(state: State) -> dict[str, Any]:
    """The object's attributes, without the application's changes."""
    return {**state.dict, **state.committed_state, **state.info.get(_COPIES, {})}
