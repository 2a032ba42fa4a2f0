"""The names of SQL's types, as they stand in a cast."""

from __future__ import annotations

from srml_pg.expressions.lexer import Tokens

_PHRASES = {
    ("double", "precision"): "float8",
    ("character", "varying"): "varchar",
    ("bit", "varying"): "varbit",
}

ALIASES = {
    **{"smallint": "int2", "int": "int4", "integer": "int4", "bigint": "int8"},
    **{"real": "float4", "float": "float8", "decimal": "numeric", "dec": "numeric"},
    **{"boolean": "bool", "char": "bpchar", "character": "bpchar"},
}
"""The catalog's names for the types that SQL's grammar names otherwise."""


def read_type(tokens: Tokens) -> str:
    """Take a type, and give it in one word with any modifiers: `numeric(9,2)[]`."""
    name = next((word for phrase, word in _PHRASES.items() if tokens.accept(*phrase)), None)
    name = name or read_name(tokens, "type")
    sizes: list[str] = []
    while tokens.accept("," if sizes else "(") and not sizes[2:]:
        if not (tokens.peek().text.isascii() and tokens.peek().text.isdigit()):
            tokens.fail("expected a whole number")
        sizes.append(tokens.take().text)
        if tokens.accept(")"):
            break
    if sizes and tokens.previous.text != ")":
        tokens.fail('expected ")"')
    if name in ("time", "timestamp") and not tokens.accept("without", "time", "zone"):
        name += "tz" * tokens.accept("with", "time", "zone")
    return name + (f"({','.join(sizes)})" if sizes else "") + "[]" * tokens.accept("[", "]")


def read_name(tokens: Tokens, what: str) -> str:
    """Take a name, which may have a schema and double quotes. The rest is put in lower case."""
    token = tokens.take()
    if token.kind != "name" and not token.text.startswith('"'):
        tokens.fail(f"expected the name of a {what}", token)
    if token.kind == "name" and "-" in token.text:
        tokens.fail('a name may hold "-", so write blanks around a minus sign', token)
    quoted = token.text.endswith(".") and tokens.peek().text.startswith('"')
    return token.word + (tokens.take().text if quoted else "")
