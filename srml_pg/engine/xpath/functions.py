"""XPath's functions. Adding one takes an entry here and one in `xpath_signatures`."""

from __future__ import annotations

import math
import operator
import re
import unicodedata
from collections.abc import Callable
from decimal import ROUND_HALF_DOWN, ROUND_HALF_EVEN, ROUND_HALF_UP, Decimal
from functools import partial
from typing import Any
from urllib.parse import quote

from srml_pg.engine import strings
from srml_pg.engine.comparisons import TESTS
from srml_pg.engine.decimals import WIDE
from srml_pg.engine.functions import Function
from srml_pg.engine.kinds import MAX_TEXT, TEXT_TOO_LONG, CannotCompute
from srml_pg.engine.values import WHITE_SPACE, Untyped, normalize_space
from srml_pg.engine.xpath import casts, regexes, sequences
from srml_pg.engine.xpath.casts import Atom, cast, wrong_type
from srml_pg.engine.xpath.dates import Duration, Stamp
from srml_pg.engine.xpath.nodes import XNode, selector
from srml_pg.engine.xpath.operators import calculate, compare, floor, negate
from srml_pg.engine.xpath.pictures import format_number
from srml_pg.engine.xpath.sequences import Items, as_node, counted, in_order, integer
from srml_pg.expressions.tree import KindTest
from srml_pg.expressions.xpath_signatures import SIGNATURES
from srml_pg.xml.elements import XML_NAMESPACE

_FARTHEST_PLACE = 2_000


def _unless_absent(run: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: None if None in values else run(*values)


def _round(half_even: bool, number: Atom | None, places: Atom | None = 0) -> Atom | None:
    """Without `half_even` a half goes up, so that -2.5 becomes -2."""
    is_float = isinstance(number, float)
    if number is None or (is_float and not math.isfinite(number)):
        return number
    exact = Decimal.from_float(number) if is_float else Decimal(number)
    count = max(min(integer(places), _FARTHEST_PLACE), -_FARTHEST_PLACE)
    if count >= -int(exact.as_tuple().exponent):
        return number
    mode = ROUND_HALF_EVEN if half_even else ROUND_HALF_DOWN if exact < 0 else ROUND_HALF_UP
    rounded = exact.quantize(Decimal((0, (1,), -count)), mode, WIDE)
    return cast(rounded, casts.type_of(number))


def _abs(number: Atom) -> Atom:
    return number.copy_abs() if isinstance(number, Decimal) else type(number)(abs(number))


def _of_node(read: Callable[[XNode], Any], absent: Any = "") -> Function:
    def run(items: Items) -> Any:
        if len(items) == 1 and isinstance(node := items[0], XNode):
            return read(node)
        return read(as_node(items[0])) if counted(items, 0, 1) else absent

    return Function(run, ("items",), "text" if absent == "" else "items")


def _name(node: XNode) -> str:
    _, prefix, local = node.name()
    return f"{prefix}:{local}" if prefix else local


def _between_nodes(test: Callable[[int, int], bool]) -> Function:
    def run(left: Items, right: Items) -> bool | None:
        if not (counted(left, 0, 1) and counted(right, 0, 1)):
            return None
        return test(as_node(left[0]).rank, as_node(right[0]).rank)

    return Function(run, ("items",), "value")


def _sifted(kept: bool, left: Items, right: Items) -> Items:
    others = set(in_order(right))
    return [node for node in in_order(left) if (node in others) == kept]


def _lang(wanted: str, items: Items) -> bool:
    for node in selector("ancestor-or-self", KindTest("element"))(as_node(items[0])):
        if (language := node.source.get(f"{{{XML_NAMESPACE}}}lang")) is not None:
            return f"{language.lower()}-".startswith(f"{wanted.lower()}-")
    return False


def _normalize_space(text: str) -> str:
    bare = text.strip(WHITE_SPACE)
    is_plain = bare.isprintable() and "  " not in bare  # Tabs and line ends are not printable.
    return bare if is_plain else normalize_space(bare)


def _normalize_unicode(text: str, form: Any = "NFC") -> str:
    form = form.strip().upper()
    if form not in ("", "NFC", "NFD", "NFKC", "NFKD"):
        raise CannotCompute("unknown normalization form")
    return unicodedata.normalize(form, strings.bounded(text)) if form else text


def _join(values: Items, separator: str = "") -> str:
    texts = list(map(casts.string, values))
    if sum(map(len, texts)) + len(separator) * len(texts) > MAX_TEXT:
        raise CannotCompute(TEXT_TOO_LONG)
    return separator.join(texts)


def _from_codepoints(values: Items) -> str:
    points = list(map(integer, values))
    text = "".join(chr(point) if 0 < point < 0x110000 else "\0" for point in points)
    if re.search("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", text):
        raise CannotCompute("a code point is not a character of XML")
    return text


def _tokenize(text: str, *pattern: str) -> Items:
    return regexes.tokenize(text, *pattern) if pattern else re.findall(r"[^ \t\r\n]+", text)


def _order(left: Atom, right: Atom) -> int:
    if not isinstance(left, str):
        raise wrong_type(left, "text")
    return compare(operator.gt, left, right) - compare(operator.lt, left, right)


def _typed(value: Atom, type: str) -> Any:
    value = cast(value, type) if isinstance(value, Untyped) else value
    if not casts.is_instance(value, type):
        raise wrong_type(value, f"an xs:{type}")
    return value


def _part_of(name: str, type: str, value: Atom | None) -> Atom | None:
    whole: Stamp | Duration | None = None if value is None else _typed(value, type)
    return whole and whole.part(name)


def _date_and_time(date: Atom, time: Atom) -> Stamp:
    date, time = _typed(date, "date"), _typed(time, "time")
    zones = {date.zone, time.zone} - {None}
    if len(zones) > 1:
        raise CannotCompute("the date and the time are in different zones")
    return Stamp("dateTime", date.local + time.local, next(iter(zones), None))


def _spliced(items: Items, position: Atom | None, inserted: Items | None = None) -> Items:
    index = integer(position) - 1
    if inserted is None:
        return [item for n, item in enumerate(items) if n != index]
    return [*items[: max(index, 0)], *inserted, *items[max(index, 0) :]]


def _now(type: str) -> Function:
    return Function(lambda _, scope: scope.now.as_type(type), (), "value", True)


def _key(_: object, scope: Any, name: str, values: Items, top: Items) -> Any:
    """As in Saxon, a node's text also finds a key that is a number."""
    numbers = (casts.number(value) for value in values if type(value) is Untyped)
    return scope.keyed(sequences.identity, name, [*values, *(n for n in numbers if n == n)], top)


def _numeric(run: Callable[[Atom], Atom]) -> Function:
    return Function(lambda number: None if number is None else run(number), ("number",), "value")


FUNCTIONS: dict[str, Function] = {
    # The context.
    "position": Function(lambda _, scope: scope.place[0], (), "value", True),
    "last": Function(lambda _, scope: scope.place[1], (), "value", True),
    "current": Function(lambda _, scope: (scope.current,), (), "items", True),
    **{f"current-{type}": _now(type) for type in ("date", "time", "dateTime")},
    "key": Function(_key, ("text", "values", "items"), "items", True),
    # Nodes.
    "name": _of_node(_name),
    "local-name": _of_node(lambda node: node.name()[2]),
    "namespace-uri": _of_node(lambda node: node.name()[0]),
    "generate-id": _of_node(lambda node: f"n{node.rank:x}"),
    "root": _of_node(lambda node: (node.root(),), ()),
    "lang": Function(_lang, ("text", "items"), "truth"),
    "op:is": _between_nodes(operator.eq),
    "op:<<": _between_nodes(operator.lt),
    "op:>>": _between_nodes(operator.gt),
    "op:intersect": Function(partial(_sifted, True), ("items",), "items"),
    "op:except": Function(partial(_sifted, False), ("items",), "items"),
    "op:nodes": Function(lambda all: [n for n in all if isinstance(n, XNode)], ("items",), "items"),
    "op:instance": Function(lambda all, passed: len(all) == len(passed) == 1, ("items",), "truth"),
    # Sequences.
    "count": Function(len, ("items",), "value"),
    "exists": Function(bool, ("items",), "truth"),
    "empty": Function(operator.not_, ("items",), "truth"),
    "data": Function(list, ("values",), "values"),
    "unordered": Function(list, ("items",), "items"),
    "reverse": Function(lambda items: items[::-1], ("items",), "items"),
    "head": Function(lambda items: items[:1], ("items",), "items"),
    "tail": Function(lambda items: items[1:], ("items",), "items"),
    "subsequence": Function(sequences.part, ("items", "number"), "items"),
    "remove": Function(_spliced, ("items", "value"), "items"),
    "insert-before": Function(_spliced, ("items", "value", "items"), "items"),
    "zero-or-one": Function(lambda items: counted(items, 0, 1), ("items",), "items"),
    "exactly-one": Function(lambda items: counted(items, 1, 1), ("items",), "items"),
    "one-or-more": Function(lambda items: counted(items, 1, math.inf), ("items",), "items"),
    "index-of": Function(sequences.index_of, ("values", "value"), "values"),
    "distinct-values": Function(sequences.distinct, ("values",), "values"),
    "deep-equal": Function(sequences.deep_equal, ("items",), "truth"),
    "sum": Function(sequences.total, ("values",), "value"),
    "avg": Function(
        lambda values: calculate("div", sequences.total(values), len(values)) if values else None,
        ("values",),
        "value",
    ),
    "min": Function(partial(sequences.extreme, operator.lt), ("values",), "value"),
    "max": Function(partial(sequences.extreme, operator.gt), ("values",), "value"),
    "op:to": Function(sequences.between, ("value",), "values"),
    # Conditions.
    "true": Function(lambda: True, (), "truth"),
    "false": Function(lambda: False, (), "truth"),
    "boolean": Function(bool, ("truth",), "truth"),
    "not": Function(operator.not_, ("truth",), "truth"),
    **{
        f"op:{name}": Function(_unless_absent(partial(compare, test)), ("value",), "value")
        for name, test in TESTS.items()
    },
    # Numbers.
    "number": Function(casts.number, ("value",), "value"),
    "abs": _numeric(_abs),
    "floor": _numeric(floor),
    "ceiling": _numeric(lambda number: negate(floor(negate(number)))),
    "round": Function(partial(_round, False), ("number", "value"), "value"),
    "round-half-to-even": Function(partial(_round, True), ("number", "value"), "value"),
    "op:idiv": Function(_unless_absent(partial(calculate, "idiv")), ("value",), "value"),
    "format-number": Function(format_number, ("number", "text"), "text"),
    # Text.
    "string": Function(str, ("string",), "text"),
    "string-length": Function(len, ("text",), "value"),
    "concat": Function(strings.concat, ("string",), "text"),
    "string-join": Function(_join, ("values", "text"), "text"),
    "contains": Function(operator.contains, ("text",), "truth"),
    "starts-with": Function(str.startswith, ("text",), "truth"),
    "ends-with": Function(str.endswith, ("text",), "truth"),
    "substring": Function(sequences.part, ("text", "number"), "text"),
    "substring-before": Function(strings.before, ("text",), "text"),
    "substring-after": Function(strings.after, ("text",), "text"),
    "normalize-space": Function(_normalize_space, ("text",), "text"),
    "normalize-unicode": Function(_normalize_unicode, ("text",), "text"),
    "translate": Function(strings.translate, ("text",), "text"),
    "upper-case": Function(str.upper, ("text",), "text"),
    "lower-case": Function(str.lower, ("text",), "text"),
    "encode-for-uri": Function(lambda text: quote(strings.bounded(text), ""), ("text",), "text"),
    "compare": Function(_unless_absent(_order), ("value",), "value"),
    "codepoint-equal": Function(_unless_absent(lambda a, b: not _order(a, b)), ("value",), "value"),
    "string-to-codepoints": Function(
        lambda text: list(map(ord, strings.bounded(text))), ("text",), "values"
    ),
    "codepoints-to-string": Function(_from_codepoints, ("values",), "text"),
    "matches": Function(strings.matches, ("text",), "truth"),
    "replace": Function(regexes.replace, ("text",), "text"),
    "tokenize": Function(_tokenize, ("text",), "values"),
    # Dates, times and durations.
    "dateTime": Function(_unless_absent(_date_and_time), ("value",), "value"),
    **{
        name: Function(partial(_part_of, *name.split("-from-")), ("value",), "value")
        for name in SIGNATURES
        if "-from-" in name
    },
}


def _on_first(function: Function) -> Function:
    return function._replace(run=lambda items: function.run(items[:1]))


def _sum_1(values: Items) -> float:
    result = 0.0
    for value in values:  # From Python 3.12 on, `sum` compensates for rounding. XPath does not.
        result += casts.number_1(value)
    return result


FUNCTIONS_1 = {
    **FUNCTIONS,
    "key": FUNCTIONS["key"]._replace(run=lambda _, scope, *all: scope.keyed(casts.string_1, *all)),
    "number": Function(float, ("number",), "value"),
    "sum": Function(lambda values, *_: _sum_1(values), ("values",), "value"),
    **{
        name: _on_first(FUNCTIONS[name])
        for name in ("name", "local-name", "namespace-uri", "generate-id")
    },
}
"""In XPath 1.0, numbers are doubles, keys are text, and a first node stands for all."""
