"""The only way that a name or a user's text enters generated SQL."""

from __future__ import annotations

import re


def identifier(name: str) -> str:
    quoted = name.replace('"', '""')
    if "\n" in name or "\r" in name:  # Escaped for the same reason as in a literal.
        escaped = quoted.replace("\\", "\\\\").replace("\n", "\\000A").replace("\r", "\\000D")
        return f'U&"{escaped}"'
    return f'"{quoted}"'


def regclass(schema: str, name: str) -> str:
    """A table's name as the type regclass reads it, which knows no Unicode escapes."""
    return ".".join(
        part if re.fullmatch("[a-z_][a-z0-9_]*", part) else '"' + part.replace('"', '""') + '"'
        for part in (schema, name)
    )


def literal(text: str | None) -> str:
    """A string constant that means the same under any `standard_conforming_strings`."""
    if text is None:
        return "NULL"
    quoted = text.replace("'", "''")
    if not any(special in text for special in "\\\n\r"):
        return f"'{quoted}'"
    # Line ends are escaped so that indenting a statement, or an editor, cannot change the value.
    return "E'" + quoted.replace("\\", "\\\\").replace("\n", "\\n").replace("\r", "\\r") + "'"


def dollar_quoted(body: str, tag: str = "$srml$") -> str:
    """`body` between dollar quotes that it cannot close."""
    while tag in body + "$":
        tag = tag[:-1] + "_$"
    return tag + body + tag
