"""The functions and types of Schematron's XPath, and how many arguments each function takes."""

from __future__ import annotations

from srml_pg.errors import RuleSetError, did_you_mean
from srml_pg.expressions.tree import Call, ContextItem, Expr, Literal, Root

FUNCTIONS = "http://www.w3.org/2005/xpath-functions"

TYPES = frozenset(
    """
    untypedAtomic string normalizedString token language Name NCName NMTOKEN ID IDREF anyURI boolean
    decimal double float integer long int short byte nonPositiveInteger negativeInteger
    nonNegativeInteger positiveInteger unsignedLong unsignedInt unsignedShort unsignedByte
    date dateTime time gYear gYearMonth gMonth gMonthDay gDay
    duration dayTimeDuration yearMonthDuration hexBinary base64Binary
    """.split()  # noqa: SIM905 - one name a line would fill a screen
)
"""What a value can be cast to."""

KEPT_TYPES = frozenset(
    """
    anyAtomicType untypedAtomic string boolean decimal double float integer
    date dateTime time duration dayTimeDuration yearMonthDuration
    """.split()  # noqa: SIM905
)
"""What `instance of` can ask for. A value does not remember a narrower type than these."""

_BY_ARITY = {
    (0, 0): "true false position last current current-date current-dateTime current-time",
    (0, 1): """
        string string-length normalize-space number data name local-name namespace-uri root
        generate-id""",
    (1, 1): """
        abs avg boolean ceiling codepoints-to-string count distinct-values empty encode-for-uri
        exactly-one exists floor head lang lower-case max min not one-or-more reverse
        string-to-codepoints tail unordered upper-case zero-or-one
        year-from-date month-from-date day-from-date timezone-from-date
        year-from-dateTime month-from-dateTime day-from-dateTime timezone-from-dateTime
        hours-from-dateTime minutes-from-dateTime seconds-from-dateTime
        hours-from-time minutes-from-time seconds-from-time timezone-from-time
        years-from-duration months-from-duration days-from-duration
        hours-from-duration minutes-from-duration seconds-from-duration""",
    (1, 2): "normalize-unicode round round-half-to-even string-join sum",
    (1, 3): "tokenize",
    (2, 2): """
        codepoint-equal compare contains dateTime deep-equal ends-with format-number index-of
        remove starts-with substring-after substring-before""",
    (2, 3): "key matches subsequence substring",
    (2, None): "concat",
    (3, 3): "insert-before translate",
    (3, 4): "replace",
}
SIGNATURES: dict[str, tuple[int, int | None]] = {
    name: arity for arity, names in _BY_ARITY.items() for name in names.split()
}
"""The least and the most arguments of each function. (0, 1) implies `.`."""

_FLAGS_AT = {"matches": 2, "tokenize": 2, "replace": 3}


def call(name: str, args: tuple[Expr, ...]) -> Expr:
    """The tree for a call. Raises RuleSetError for a wrong name, arity or literal pattern."""
    if name not in SIGNATURES:
        from difflib import get_close_matches  # Only failures need it.

        advice = did_you_mean(name, get_close_matches(name[:100], SIGNATURES, 1, 0.85))
        raise RuleSetError(f"the function {name}() is not supported{advice}")
    least, most = SIGNATURES[name]
    if len(args) < least or (most is not None and len(args) > most):
        wanted = f"at least {least}" if most is None else f"{least} to {most}"
        wanted = str(least) if least == most else wanted
        raise RuleSetError(f"{name}() is supported with {wanted} argument(s), not {len(args)}")
    if name in _FLAGS_AT and len(args) > 1:
        _check_pattern(args[1], *args[_FLAGS_AT[name] :])
    if not args and most == 1:
        itself: Expr = ContextItem()
        as_text = name in ("string-length", "normalize-space")
        args = (Call("string", (itself,)) if as_text else itself,)
    elif name == "lang":
        args += (ContextItem(),)
    elif name == "key" and len(args) == 2:
        args += (Root(),)
    return Call(name, args)


def _check_pattern(pattern: Expr, flags: Expr | None = None) -> None:
    from srml_pg.xsd.patterns import parse_pattern  # Few rule sets need it.

    if flags is None or isinstance(flags, Literal):
        text = pattern.text if isinstance(pattern, Literal) else ""
        parse_pattern(text, xsd=False, flags=flags.text if flags else "")
