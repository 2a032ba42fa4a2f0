"""Tells from the names in a document which contexts cannot match, and which tests cannot fail.

Most assertions of a large schema forbid some element, or allow it once. Where the document has no
element of that name at all, they hold for every node, and need not be run on any.
"""

from __future__ import annotations

from srml_pg.engine.comparisons import TESTS
from srml_pg.engine.xpath.nodes import tag_of
from srml_pg.expressions.tree import Binary, Call, Expr, Number, Path, Root, Step, Union, walk

Tags = frozenset[str]


def to_select(path: Expr) -> Tags:
    """Elements without any one of which, in the document, a path selects nothing."""
    match path:
        case Step(axis, test) if axis != "attribute" and (tag := tag_of(test)):
            return frozenset((tag,))
        case Path(left, right) if _stays_in_document(path):
            return to_select(left) | to_select(right)
        case Union(left, right):
            return to_select(left) & to_select(right)
    return frozenset()


def _stays_in_document(path: Expr) -> bool:
    if isinstance(path, Path | Union):
        return _stays_in_document(path.left) and _stays_in_document(path.right)
    return isinstance(path, Step | Root)


def to_fail(test: Expr) -> Tags:
    """Elements without any one of which, in the document, a test is true."""
    match test:
        case Call("not", (Call("exists", (path,)),)) | Call("not" | "empty", (path,)):
            pass
        case Binary(op, Call("count", (path,)), Number(limit)) if op in TESTS:
            if not TESTS[op](0, limit):
                return frozenset()
        case Binary("or", first, _):
            return to_fail(first)
        case _:
            return frozenset()
    # A predicate might not be computable, and that must be reported.
    is_bare = all(type(part) in (Path, Union, Step, Root) for part in walk(path))
    return to_select(path) if is_bare else frozenset()
