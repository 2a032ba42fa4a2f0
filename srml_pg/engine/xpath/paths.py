"""Compiles XPath's paths. A step is taken from all nodes at once wherever that means the same."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from srml_pg.engine.cancellation import tick
from srml_pg.engine.common_subexpressions import Memoized, reads_place, rebuilt
from srml_pg.engine.functions import Form
from srml_pg.engine.kinds import CannotCompute
from srml_pg.engine.navigation import each, each_in_place, joined
from srml_pg.engine.scope import Code, Scope
from srml_pg.engine.xpath.casts import NUMBERS
from srml_pg.engine.xpath.functions import FUNCTIONS
from srml_pg.engine.xpath.nodes import ATTRIBUTES_BELOW, Document, XNode
from srml_pg.engine.xpath.sequences import NOT_A_NODE, Items, as_node, in_order, truth_of
from srml_pg.expressions import tree
from srml_pg.expressions.match_patterns import ANY_DEPTH
from srml_pg.expressions.tree import Call, Expr, Filter, Path, Step, Union
from srml_pg.expressions.xpath_tree import Cast

Sieve = Callable[[Items, Scope], Items]

_NODES = {XNode, Document}
_NEVER_NUMBERS = {f"op:{name}" for name in (*tree.COMPARISONS, "is", "<<", ">>")}


def gives_nodes(expr: Expr) -> bool:
    match expr:
        case Path(_, inner) | Filter(inner) | Memoized(inner):
            return gives_nodes(inner)
    return isinstance(expr, Step | Union | tree.Root)


def is_condition(predicate: Expr) -> bool:
    """Whether a predicate's verdict on an item is the same wherever the item stands."""
    return _is_never_number(predicate) and not reads_place(predicate)


def _is_never_number(expr: Expr) -> bool:
    match expr:
        case tree.Binary(op):
            return op not in tree.ARITHMETIC
        case Call("op:guard", (inner, *_)) | Path(_, inner) | Filter(inner) | Memoized(inner):
            return _is_never_number(inner)
        case Call(name):
            return name in _NEVER_NUMBERS or FUNCTIONS[name].gives in ("truth", "text")
        case Cast(operator):
            return operator != "cast"
    return isinstance(expr, Step | Union | tree.Root | tree.Quantified | tree.Literal)


def without_walks(expr: Expr) -> Expr:
    """The same expression, in which `//` looks names up and does not visit every node."""
    expr = rebuilt(expr, without_walks)
    if type(expr) is Path and type(expr.left) is Path and expr.left.right == ANY_DEPTH:
        return _below(expr.left.left, expr.right)
    return expr


def _below(top: Expr, sought: Expr) -> Expr:
    match sought:
        case Union(left, right):
            return Union(_below(top, left), _below(top, right))
        case Path(left, Step() as right):
            return Path(_below(top, left), right)
        case Filter(base, predicates) if gives_nodes(base) and all(map(is_condition, predicates)):
            return Filter(_below(top, base), predicates)
        case Step("child", test, predicates):
            if all(map(is_condition, predicates)):
                return Path(top, replace(sought, axis="descendant"))
            parents = Path(Path(top, Step("descendant", test)), Step("parent", ANY_DEPTH.test))
            return Path(parents, sought)
        case Step("attribute", _, predicates) if all(map(is_condition, predicates)):
            return Path(top, replace(sought, axis=ATTRIBUTES_BELOW))
        case Step("attribute"):
            return Path(Path(top, Step("descendant-or-self", tree.NameTest(None))), sought)
    return Path(Path(top, ANY_DEPTH), sought)


def children(starts: Code[Items] | None, tags: Sequence[str], *, sort: bool) -> Code[Items]:
    """Steps to children by name: from the context item, or from each of `starts`."""

    def run(item: Any, scope: Scope) -> Items:
        nodes: Items = (item,) if starts is None else starts(item, scope)
        several = sort and len(nodes) > 1
        try:
            for tag in tags:
                if len(nodes) == 1:
                    nodes = nodes[0].by_tag.get(tag, ())
                elif not nodes:
                    break
                else:
                    tick()
                    nodes = [c for n in nodes if tag in n.by_tag for c in n.by_tag[tag]]
        except AttributeError:
            raise CannotCompute(NOT_A_NODE) from None
        return in_order(nodes) if several else nodes

    return run


def child(tag: str, form: Form) -> Code[Any]:
    """One such step from the context item, as `items` or as `truth`."""

    def nodes(item: Any, scope: Scope) -> Items:
        return (item if type(item) is XNode else as_node(item)).by_tag.get(tag, ())

    def exists(item: Any, scope: Scope) -> bool:
        return tag in (item if type(item) is XNode else as_node(item)).by_tag

    return exists if form == "truth" else nodes


def per_document(code: Code[Any]) -> Code[Any]:
    """Code whose result depends on nothing but the document of its context item."""

    def run(item: Any, scope: Any) -> Any:
        key = code if scope.is_alone and type(item) in _NODES else (code, as_node(item).root())
        known = scope.absolute
        if key not in known:
            try:
                known[key] = code(item, scope)
            except CannotCompute as error:
                known[key] = CannotCompute(str(error))  # Without the frames.
        if type(result := known[key]) is CannotCompute:
            raise CannotCompute(str(result))
        return result

    return run


def once(code: Code[Any]) -> Code[Any]:
    """Code whose result depends on nothing but variables of the whole schema."""
    kept = per_document(code)

    def run(item: Any, scope: Any) -> Any:
        return kept(scope.document, scope)

    return run


def child_text(tag: str, otherwise: Code[str]) -> Code[str]:
    """The commonest operand of all, in one call where it finds one element."""

    def run(item: Any, scope: Scope) -> str:
        if type(item) is XNode and len(nodes := item.by_tag.get(tag) or []) == 1:
            return nodes[0].text or nodes[0].string()
        return otherwise(item, scope)

    return run


def attribute_text(tag: str) -> Code[str | None]:
    """The text of an attribute, without making a node of it."""

    def run(item: Any, scope: Scope) -> str | None:
        node = item if type(item) is XNode else as_node(item)
        return node.source.get(tag) if node.kind == "element" else None

    return run


def mapped(starts: Code[Items], code: Code[Items], *, in_place: bool) -> Code[Items]:
    """The results of `code` on each item, one after the other."""

    def run(item: Any, scope: Scope) -> Items:
        items = starts(item, scope)
        if len(items) == 1 and not in_place:
            return code(items[0], scope)
        return joined((each_in_place if in_place else each)(code, items, scope))

    return run


def only_nodes(code: Code[Items]) -> Code[Items]:
    return lambda item, scope: list(map(as_node, code(item, scope)))


def ordered(code: Code[Items]) -> Code[Items]:
    """What a path gives: nodes once each and in document order, or values as they came."""

    def run(item: Any, scope: Scope) -> Items:
        items = code(item, scope)
        if len(items) > 1 and not _NODES.isdisjoint(map(type, items)):
            return in_order(items)
        return items

    return run


def union(left: Code[Items], right: Code[Items]) -> Code[Items]:
    """Each side is in document order already."""

    def run(item: Any, scope: Scope) -> Items:
        first, second = left(item, scope), right(item, scope)
        return in_order((*first, *second)) if first and second else first or second

    return run


def by_condition(test: Code[bool]) -> Sieve:
    return lambda items, scope: [item for item in items if tick() or test(item, scope)]


def conjuncts(expr: Expr) -> list[Expr]:
    if isinstance(expr, tree.Binary) and expr.op == "and":
        return conjuncts(expr.left) + conjuncts(expr.right)
    return [expr]


def reads_only_name(expr: Expr) -> bool:
    """Whether it asks nothing of its node but the name, as `ends-with(name(), 'Amount')` does."""
    match expr:
        case Call("name" | "local-name" | "namespace-uri", (tree.ContextItem(),)):
            return True
        case Call(name) if name not in FUNCTIONS or FUNCTIONS[name].in_context:
            return False
        case Call() | tree.Binary() | tree.Series() | tree.Literal() | tree.Number():
            return all(map(reads_only_name, tree.operands(expr)))
    return False


def by_name(test: Code[bool]) -> Sieve:
    """For such a condition on `//*`, one element answers for all that have its name."""

    def run(items: Items, scope: Any) -> Items:
        if items is not scope.document.all_elements:
            return [item for item in items if tick() or test(item, scope)]
        groups = scope.document.by_written_name()
        return in_order(n for same in groups if tick() or test(same[0], scope) for n in same)

    return run


def by_place(predicate: Code[Items]) -> Sieve:
    """For a predicate that may be a position, or read one."""

    def run(items: Items, scope: Scope) -> Items:
        kept = []
        for position, result in enumerate(each_in_place(predicate, items, scope), 1):
            is_number = len(result) == 1 and type(result[0]) in NUMBERS
            if result[0] == position if is_number else truth_of(result):
                kept.append(items[position - 1])
        return kept

    return run
