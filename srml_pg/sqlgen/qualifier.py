"""Makes an expression mean the same under any `search_path`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import lru_cache

from srml_pg.sqlgen.logic import Unsupported

_NAME = r'(?:[A-Za-z_][A-Za-z0-9_]*|"(?:[^"]|"")+")'
_TOKEN = rf"""(?x)
    (?P<space>\s+)
  | (?P<constant>E?'(?:[^']|'')*' | \(-[0-9.]+(?:e-?[0-9]+)?\) | [0-9][0-9.]*(?:e-?[0-9]+)?)
  | (?P<field>(?<=\))\.{_NAME} | \$[0-9]+)
  | (?P<qualified_operator>OPERATOR\({_NAME}\.[-+*/<>=~!%|&^@\#]+\))
  | (?P<qualified>{_NAME}(?:\.{_NAME})+)
  | (?P<name>{_NAME})
  | (?P<operator>[-+*/<>=~!%|&^@\#]+)
  | (?P<mark>::|[()\[\],])
  | (?P<other>.)
"""

_WORDS = "AND OR NOT IS NULL TRUE FALSE CASE WHEN THEN ELSE END COLLATE ANY ALL ARRAY EPOCH TG_OP"
_SYNTAX = "COALESCE GREATEST LEAST EXTRACT ROW"
"""Written like functions, but part of the grammar."""


def tokens(sql: str) -> Iterator[tuple[str, str]]:
    """The sort and the text of each token of generated SQL."""
    for match in re.finditer(_TOKEN, sql):
        yield str(match.lastgroup), match.group()


@lru_cache(maxsize=256)
def renamed(sql: str, alias: str, other: str) -> str:
    """`sql` with the columns of `alias` taken from `other`."""
    return "".join(
        other + text[len(alias) :] if sort == "qualified" and text.startswith(f"{alias}.") else text
        for sort, text in tokens(sql)
    )


def path_independent(sql: str) -> str:
    """`sql` with every operator, function, type and collation qualified with `pg_catalog`.

    Raises Unsupported for what would still depend on the path: subqueries, unqualified columns,
    forms that look up an operator unseen, and operators that rely on their precedence.
    """
    found = list(tokens(sql))
    solid = [index for index, (sort, _) in enumerate(found) if sort != "space"]
    texts = ["", *(found[index][1] for index in solid), ""]
    result = [text for _, text in found]
    operated = [False]  # For each open bracket: has its current operand an operator already?
    for place, index in enumerate(solid):
        sort, text = found[index]
        before, after, word = texts[place].upper(), texts[place + 2], text.upper()
        if sort in ("operator", "qualified_operator"):
            if operated[-1]:
                raise Unsupported(
                    f"cannot qualify {text}: it needs brackets to keep its precedence"
                )
            operated[-1] = True
            if sort == "operator":
                result[index] = f"OPERATOR(pg_catalog.{text})"
        elif sort == "other" or (word == "CASE" and after.upper() != "WHEN"):
            raise Unsupported(f"cannot qualify {text}")
        elif word in ("(", "[", "CASE"):
            operated.append(False)
        elif word in (")", "]", "END"):
            if len(operated) == 1:
                raise Unsupported(f"cannot qualify {text}: it closes nothing")
            operated.pop()
        elif word in (",", "AND", "OR", "WHEN", "THEN", "ELSE"):
            operated[-1] = False
        elif sort == "name" and not _is_grammar(word, before):
            if word in ("IN", "NULLIF", "LIKE", "ILIKE", "BETWEEN", "FROM", "SELECT", "EXISTS"):
                raise Unsupported(f"cannot qualify {text}")
            if before in ("::", "COLLATE") or after == "(":
                result[index] = f"pg_catalog.{text}"
            elif after != "[":  # Only a variable has a subscript. Another word may be a keyword.
                raise Unsupported(f"cannot qualify {text}")
    return "".join(result)


def _is_grammar(word: str, before: str) -> bool:
    return word in (*_WORDS.split(), *_SYNTAX.split()) or (before, word) == ("EPOCH", "FROM")
