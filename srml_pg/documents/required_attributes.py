"""The attributes without which a new element would break its XSD, such as an amount's currency."""

from __future__ import annotations

from srml_pg.documents.element_types import Shape
from srml_pg.documents.nodes import BeyondPiece, ElementNode
from srml_pg.engine.cancellation import ticked
from srml_pg.engine.kinds import Kind
from srml_pg.xsd.schema import Declaration


def required_attributes(holder: ElementNode, shape: Shape) -> dict[str, str] | None:
    """Those of an element that is to be made at or below `holder`. None if one has no value.

    A value is the XSD's `fixed` one, or a number's unit. Failing those, an attribute that
    some rule corrects is left to that rule.
    """
    found = {}
    for tag, declared in shape.type.attributes.items() if shape.type else ():
        if not declared.required:
            continue
        value = declared.fixed
        if value is None and shape.value_type.kind is Kind.NUMBER:
            value = None if shape.attribute(tag).is_id else _unit(holder, declared)
        if value is not None:
            found[tag] = value
        elif declared.name not in holder.tree.corrected_names:
            return None
    return found


def _unit(holder: ElementNode, declared: Declaration) -> str | None:
    """The value that the nearest numbers with the very same attribute have, if they all agree."""
    tree, tag = holder.tree, declared.tag
    for around in (holder.element, *holder.element.iterancestors()):
        if around in tree.cut:
            raise BeyondPiece
        if (around, declared) not in tree.units:
            tree.units[around, declared] = {
                element.get(tag, "")
                for element in ticked(around.iter("*"))
                if tag in element.attrib
                and tree.shape_of(element).attribute(tag).declaration is declared
            }
        if values := tree.units[around, declared]:
            return min(values) if len(values) == 1 else None
    return None
