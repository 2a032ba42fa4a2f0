"""Which tags the names in a rule stand for."""

from __future__ import annotations

import re
from collections.abc import Iterable

from srml_pg.expressions.lexer import NAME, unquote
from srml_pg.expressions.targets import QUOTED
from srml_pg.expressions.tree import NameTest
from srml_pg.rules.model import Reference
from srml_pg.xsd.components import tag_of


def local_part(tag: str) -> str:
    return tag.rpartition("}")[2]


def namespace_part(tag: str) -> str:
    return tag.rpartition("}")[0][1:]


class Names:
    """A name without a prefix is in no namespace, or in an XSD's target namespace."""

    def __init__(self, namespaces: Iterable[str | None], references: tuple[Reference, ...]) -> None:
        self._namespaces = [None, *namespaces]
        self._known: dict[tuple[str, str | None, str | None], tuple[str, ...]] = {}
        self._aliases: dict[tuple[str, str], str] = {}
        for link in references:
            # Nesting can stand for one reference between two tables, but not for two.
            if (
                sum((other.root, other.child) == (link.root, link.child) for other in references)
                > 1
            ):
                continue
            for axes, alias, table in (
                (("parent", "ancestor"), link.root_as, link.root),
                (("child", "descendant"), link.child_as, link.child),
            ):
                self._aliases.update(((axis, alias), _table(table)) for axis in axes if alias)

    def tags(self, axis: str, test: NameTest) -> tuple[str, ...]:
        """The tags that pass a test, as lxml writes them: `*` and `{namespace}*` are wildcards."""
        key = axis, test.local, test.namespace
        try:
            return self._known[key]
        except KeyError:
            tags = self._known[key] = self._spelled(axis, test)
            return tags

    def roots(self, root: NameTest) -> list[tuple[str, ...]]:
        """The readings of a `rules-for` root: as an element's name, then as `schema.table`."""
        tests = [root]
        if root.local and not root.namespace and _table(root.local) != root.local:
            tests.append(NameTest(_table(root.local)))
        return [tags for test in tests if (tags := self.tags("self", test))]

    def _spelled(self, axis: str, test: NameTest) -> tuple[str, ...]:
        if test.local is None:
            return (tag_of(test.namespace, "*"),)
        spaces = [test.namespace] if test.namespace else self._namespaces
        alias = None if test.namespace else self._aliases.get((axis, test.local))
        # A quoted column name may be anything, and lxml would read some as patterns.
        names = [name for name in (test.local, alias) if name and re.fullmatch(NAME, name)]
        return tuple(dict.fromkeys(tag_of(space, name) for name in names for space in spaces))


def passes(tag: str, tags: tuple[str, ...]) -> bool:
    """Whether `tag` is among what `Names.tags` gave."""
    if tag in tags:
        return True
    return bool(tags) and tags[0].endswith("*") and tag.startswith(tags[0][:-1])


def _table(name: str) -> str:
    """A table's name, without its schema and its quotes."""
    last = (re.findall(rf'{QUOTED}|[^."]+', name) or [name])[-1]
    return unquote(last) if re.fullmatch(QUOTED, last) else last
