"""What compiled XPath runs in: one document, and what has been worked out about it."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from srml_pg.engine.cancellation import tick
from srml_pg.engine.datetimes import DAY, day_number
from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.scope import Code, Scope
from srml_pg.engine.xpath.dates import Stamp
from srml_pg.engine.xpath.nodes import Document, XNode
from srml_pg.engine.xpath.sequences import Items, as_node, counted, in_order

Keys = Callable[[str], Sequence[tuple[Code[Items], Code[Items]]]]
"""For a key's name, the code that selects its nodes and the code that gives each one's values."""


class XPathScope(Scope):
    __slots__ = (
        "absolute",
        "bound",
        "document",
        "globals",
        "home",
        "is_alone",
        "keys",
        "now",
        "unmatched",
    )

    def __init__(self, document: Document, keys: Keys, others: Mapping[str, Items]) -> None:
        """`others` are the globals that stand for other documents."""
        super().__init__(document, {})
        self.document = document
        self.is_alone = not others
        self.absolute: dict[object, Any] = {}
        """The result of each part that depends on a whole document and nothing else."""
        self.keys = keys
        self.globals: dict[str, Items | CannotCompute] = dict(others)
        self.bound: dict[str, Items] = {}
        """The variables of loops, and those of the current rule that have been asked for."""
        self.home = (1, 1)
        """The `place` of the current node."""
        self.now = Stamp("dateTime", time.time_ns() // 1000 + day_number(1970, 1, 1) * DAY, 0)
        self.unmatched: dict[str, None] = {}
        """The causes for which a pattern's predicate could not be computed."""

    def at(self, node: Any, place: tuple[int, int], code: Code[Items]) -> Items:
        """Run code on another current node, and come back."""
        outer = self.current, self.place
        self.current, self.place = node, place
        try:
            return code(node, self)
        finally:
            self.current, self.place = outer

    def keyed(
        self, identity: Callable[[Any], object], name: str, values: Items, tops: Items
    ) -> Items:
        """The function `key`. Two values are the same key if they have one `identity`."""
        top = as_node(counted(tops, 1, 1)[0])
        indexes, document = self.memos.setdefault(name, {}), top.root()
        if document not in indexes:
            index: dict[object, list[XNode]] = {}
            for nodes, use in self.keys(name):
                for node in nodes(document, self):
                    tick()
                    for value in self.at(node, (1, 1), use):
                        index.setdefault(identity(value), []).append(node)
            indexes[document] = {value: in_order(nodes) for value, nodes in index.items()}
        lists = list(filter(None, map(indexes[document].get, map(identity, values))))
        found = lists[0] if len(lists) == 1 else in_order(n for nodes in lists for n in nodes)
        return found if top is document else [node for node in found if _is_within(node, top)]


def _is_within(node: XNode | None, top: XNode) -> bool:
    while node is not None and node is not top:
        node = node.parent
    return node is top
