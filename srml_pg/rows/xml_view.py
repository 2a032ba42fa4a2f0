"""A row's mini-DOM as XML, for people to look at."""

from __future__ import annotations

import re
from dataclasses import replace

from lxml import etree

from srml_pg.engine.values import spell
from srml_pg.plan.checks import Hop, Walk
from srml_pg.plan.plan import Plan
from srml_pg.plan.tables import Table
from srml_pg.rows.minidom import Row

_AXIS = "{http://www.sed.inf.u-szeged.hu/SRMLSchema}axis"
_NOT_XML = r"[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]"


def walks_around(plan: Plan, table: Table) -> list[Walk]:
    """From a row to all that is read by the rules which a change to it affects."""
    found: dict[Walk, None] = {}
    for check in plan.checks:
        for arrival in (walk for walk in check.reads if check.table_at(walk) == table):
            back = tuple(hop.back for hop in reversed(arrival))
            found |= dict.fromkeys((*back, *walk) for walk in check.reads)
    return list(found)


def render(row: Row, walks: list[Walk]) -> str:
    """Children stand inside their parent. An element has room for one parent, so any other
    stands inside its child, marked `srml:axis="parent"`."""
    links: dict[tuple[Row, Row], None] = {}
    for walk in walks:
        rows = [row]
        for hop in walk:
            pairs = _pairs(rows, hop)
            if not hop.up:  # So that the children come in key order, whichever was met first.
                for pair in pairs:
                    links.pop(pair, None)
            links |= dict.fromkeys((far, near) if hop.up else (near, far) for near, far in pairs)
            rows = list(dict.fromkeys(far for _, far in pairs))
    children: dict[Row, list[Row]] = {}
    parents: dict[Row, list[Row]] = {}
    for parent, child in links:
        children.setdefault(parent, []).append(child)
        parents.setdefault(child, []).append(parent)
    spine = [row]
    while above := [parent for parent in parents.get(spine[-1], ()) if parent not in spine]:
        spine.append(above[0])
    placed = {spine[-1]: _element(spine[-1])}
    queue = [spine[-1]]
    for near in queue:
        for far in (*children.get(near, ()), *parents.get(near, ())):
            if far not in placed:
                placed[far] = _element(far)
                placed[near].append(placed[far])
                queue.append(far)
                if (near, far) not in links:
                    placed[far].set(_AXIS, "parent")
    top = placed[spine[-1]]
    etree.cleanup_namespaces(top, top_nsmap={"srml": _AXIS[1:].partition("}")[0]})
    return etree.tostring(top, encoding="unicode", pretty_print=True)


def _pairs(rows: list[Row], hop: Hop) -> list[tuple[Row, Row]]:
    """Each row with each relative that is one step away. A recursive hop goes on from those."""
    if hop.recursive:
        rows = [*rows, *(far for near in rows for far in near.relatives(hop))]
    step = replace(hop, recursive=False)
    return [(near, far) for near in rows for far in near.relatives(step)]


def _element(row: Row) -> etree._Element:
    element = etree.Element(_name(row.shape.table.name))
    for column in row.shape.columns:
        if (value := row.cell(column).value()) is not None:
            element.set(_name(column.name), re.sub(_NOT_XML, "\ufffd", spell(value)))
    return element


def _name(name: str) -> str:
    """Escaped as SQL/XML does it: `unit price` is `unit_x0020_price`."""
    unfit = r"^(?:[0-9.-]|x(?=mlns$))|_(?=x)|[^A-Za-z0-9_.\u00c0-\u00d6\u00d8-\u00f6\u00f8-\u02ff-]"
    return re.sub(unfit, lambda found: f"_x{ord(found[0]):04X}_", name)
