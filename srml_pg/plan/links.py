"""Links between tables, from foreign keys and from declared references."""

from __future__ import annotations

from collections.abc import Sequence

from srml_pg.errors import RuleSetError
from srml_pg.plan.checks import Link
from srml_pg.plan.tables import Column, ForeignKey, Table

_ZONED = {"timestamptz", '"pg_catalog"."timetz"'}


def by_foreign_keys(parent: Table, child: Table) -> list[Link]:
    """Of several foreign keys on the same columns, one link: a firm one if there is one."""
    keys = [key for key in child.foreign_keys if key.parent == (parent.schema, parent.name)]
    links = (
        _link(
            parent,
            [parent.column(name) for name in key.parent_columns],
            child,
            [child.column(name) for name in key.columns],
            key,
        )
        for key in sorted(keys, key=lambda key: (not key.firm, not key.enforced))
    )
    return list(dict.fromkeys(links))


def declared(
    parent: Table, parent_key: Sequence[Column], child: Table, child_key: Sequence[Column]
) -> Link:
    """The link that a reference declares, with the foreign key behind it if there is one."""
    if len(parent_key) != len(child_key):
        raise RuleSetError("root_key and child_key must name as many columns as each other")
    link = _link(parent, parent_key, child, child_key, None)
    for real in by_foreign_keys(parent, child):
        if real == link:
            return real
    for p, c in zip(parent_key, child_key, strict=True):
        if p.key_type != c.key_type:
            raise RuleSetError(
                f"{child.label}.{c.name} ({c.base}) cannot refer to "
                f"{parent.label}.{p.name} ({p.base}) without a foreign key"
            )
    return link


def by_value(reader: Table, pairs: Sequence[tuple[Column, Column]], read: Table) -> Link:
    """The link that equalities make. Each pair is a column of `reader` and one of `read`."""
    pairs = sorted(pairs, key=lambda pair: pair[1].name)
    own, other = tuple(a for a, _ in pairs), tuple(b for _, b in pairs)
    return Link(reader, own, read, other, by_value=True)


def can_link(one: Column, other: Column) -> bool:
    """Whether equal values of the two columns are one key, which a writer can lock."""
    alike = all(getattr(one, a) == getattr(other, a) for a in ("key_type", "collation", "equals"))
    return alike and one.sortable


def require_one_parent(link: Link) -> None:
    if any(key.temporal and key.name == link.constraint for key in link.child.foreign_keys):
        raise RuleSetError(
            f"the foreign key {link.constraint} has a PERIOD, so a row may have several parents",
            hint=f"Say which rows are meant, as in //{link.child.name}[... and a && current()/b].",
        )
    for own, other in zip(link.child_key, link.parent_key, strict=True):
        if own.base != other.base and {own.base, other.base} & _ZONED:
            raise RuleSetError(
                f"{link.child.label}.{own.name} ({own.base}) refers to {other.base}, so its parent"
                " depends on the writer's time zone",
                hint="Give both columns one type.",
            )
    names = {column.name for column in link.parent_key}
    if not any(names.issuperset(key) for key in link.parent.unique_keys):
        columns = ", ".join(column.sql for column in link.parent_key)
        raise RuleSetError(
            f"({columns}) is not unique in {link.parent.label}, so a row may have two parents",
            hint=f"CREATE UNIQUE INDEX ON {link.parent.sql} ({columns});",
        )


def _link(
    parent: Table,
    parent_key: Sequence[Column],
    child: Table,
    child_key: Sequence[Column],
    key: ForeignKey | None,
) -> Link:
    # Sorted, so that links to the same key are equal however they were written, and share locks.
    pairs = sorted(zip(parent_key, child_key, strict=True), key=lambda pair: pair[0].name)
    parents, children = zip(*pairs, strict=True)
    # A key with a PERIOD keeps its name in any case, by which `require_one_parent` refuses it.
    constraint = key.name if key and (key.enforced or key.temporal) else None
    firm, validated = bool(key and key.firm), bool(key and key.validated)
    return Link(parent, parents, child, children, constraint, firm, validated=validated)
