"""Builds the text of a PL/pgSQL function."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from itertools import pairwise

from srml_pg.plan.quoting import literal

WIDTH = 150
"""Of a line of generated SQL, with tabs of four."""

_STRING = r"(?<!\w)E'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*'"
_QUOTED = rf'{_STRING}|"(?:[^"]|"")*"'
_WORD = rf"""(?:[^ '"E]+|{_QUOTED}|[^ ])+"""
_RESERVED = {
    *("all", "begin", "by", "case", "declare", "else", "end", "execute", "for", "foreach", "from"),
    *("if", "in", "into", "loop", "not", "null", "or", "strict", "then", "to", "using", "when"),
    "while",
}
_CLAUSES = {
    *("FROM", "WHERE", "INTO", "JOIN", "GROUP", "RETURNING", "VALUES", "FOR", "WHEN", "UNION"),
    *("RETURNS", "LANGUAGE", "SET", "USING"),
}
_TAB = 4
_MOST_INDENT = 8
_PIECE = 90


class Body:
    def __init__(self) -> None:
        self._declared: dict[str, str] = {}
        self._lines: list[str | Body] = []
        self._depth = 1
        self._inside: list[str] = []
        """The condition of each open IF, while its first branch is being written."""
        self._ended: tuple[str, int] | None = None
        """The condition of the last `when_still`, and the number of lines at its end."""

    def __bool__(self) -> bool:
        return any(self._lines)

    def variable(self, stem: str, declaration: str) -> str:
        """A new variable."""
        count = sum(name.startswith(f"{stem}_") for name in self._declared)
        return self.declare(f"{stem}_{count + 1}", declaration)

    def declare(self, name: str, declaration: str) -> str:
        """A variable that is declared once, however often it is asked for."""
        self._declared[name] = declaration
        return name

    def add(self, statement: str) -> None:
        self._lines += ["\t" * self._depth + line for line in statement.split("\n")]

    def fail(self, condition: str, message: str, hint: str) -> None:
        self.add(f"RAISE {condition} USING MESSAGE = {literal(message)}, HINT = {literal(hint)};")

    def comment(self, text: str) -> None:
        self.add(comment(text))

    def gap(self) -> Body:
        """A place for statements that can be written only once the later ones are known."""
        inner = Body()
        inner._declared, inner._depth = self._declared, self._depth
        self._lines.append(inner)
        return inner

    @contextmanager
    def block(self, opening: str, closing: str) -> Iterator[None]:
        self.add(opening)
        self._depth += 1
        yield
        self._depth -= 1
        self.add(closing)

    @contextmanager
    def when(self, condition: str | None) -> Iterator[None]:
        """With no condition, the statements inside are unconditional."""
        if not condition:
            yield
            return
        self._inside.append(condition)
        with self.block(f"IF {_closed(condition)} THEN", "END IF;"):
            yield
        self._inside.pop()

    @contextmanager
    def when_still(self, condition: str) -> Iterator[None]:
        """`when`, for a condition that cannot change. It is not tested inside its own IF, and an IF
        that has just ended on it is continued."""
        if not condition or condition in self._inside:
            yield
            return
        continues = self._ended == (condition, len(self._lines))
        with self.when(condition):
            if continues:
                del self._lines[-2:]
            yield
            has_one_branch = self._inside[-1] == condition
        self._ended = (condition, len(self._lines)) if has_one_branch else None

    def otherwise(self, condition: str | None = None) -> None:
        """Starts the next branch, inside `when`."""
        self._inside[-1] = ""
        self._depth -= 1
        self.add(f"ELSIF {_closed(condition)} THEN" if condition else "ELSE")
        self._depth += 1

    def text(self) -> str:
        # Every column in generated SQL has a table's alias, so a bare name is always a variable.
        lines = ["", "#variable_conflict use_variable"]
        if self._declared:
            lines += ["DECLARE", *(f"\t{name} {rest};" for name, rest in self._declared.items())]
        return "\n".join([*lines, "BEGIN", *self._flat(), "END", ""])

    def _flat(self) -> Iterator[str]:
        for line in self._lines:
            yield from [line] if isinstance(line, str) else line._flat()


def _closed(condition: str) -> str:
    """The brackets keep a CASE's own THEN from ending the condition."""
    return f"({condition})" if "THEN" in condition else condition


@lru_cache(maxsize=256)
def printable(text: str) -> str:
    """Text for an SQL comment. A line end in it would end the comment, so it is spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def comment(text: str) -> str:
    return "\n".join(f"-- {line}" for line in textwrap.wrap(printable(text), WIDTH - 40))


def wrapped(sql: str) -> str:
    """`sql` as people like to read it: with no needless quotes, and with its long lines broken.

    None of its strings or names may hold a line end.
    """
    return "\n".join(map(_tidied, sql.split("\n")))


@lru_cache(maxsize=2048)
def _tidied(line: str) -> str:
    return line if line.lstrip().startswith("--") else _broken(unquoted(line))


@lru_cache(maxsize=256)
def unquoted(sql: str) -> str:
    """After a dot SQL reserves no word, and so only those of PL/pgSQL need their quotes."""

    def plain(found: re.Match[str]) -> str:
        name, before, after = found[0][1:-1], sql[: found.start()][-1:], sql[found.end() :][:1]
        is_schema = name in ("public", "pg_catalog", "srml") and after == "."
        is_plain = re.fullmatch('"[a-z_][a-z0-9_]*"', found[0]) and name not in _RESERVED
        return name if is_plain and (before == "." or is_schema) else found[0]

    return re.sub(f"(?=['\"E])(?:{_QUOTED})", plain, sql) if '"' in sql else sql


def _broken(line: str) -> str:
    if len(line.expandtabs(_TAB)) <= WIDTH:
        return line
    text = line.lstrip("\t")
    indent, lead = "\t" * min(len(line) - len(text), _MOST_INDENT), "  " * text.startswith(" ")
    room, lines, words = WIDTH - len(indent) * _TAB - 2, [], list[str]()
    for word in re.findall(_WORD, text):
        first, *others = _split(word).split("\n") if len(word) > _PIECE + 10 else (word,)
        words.append(first)
        while words[1:] and len(" ".join(words)) > room:
            at = _best_break(words)
            lines.append(" ".join(words[:at]))
            del words[:at]
        if others:
            lines += [" ".join(words), *others[:-1]]
            words = others[-1:]
    return indent + lead + f"\n{indent}  ".join([*lines, " ".join(words)])


def _best_break(words: list[str]) -> int:
    """The word that should start a new line: a late one, inside few brackets, at a clause."""
    costs, depth, length = [], 0, 0
    for at, (before, word) in enumerate(pairwise(words), 1):
        bare = re.sub(_QUOTED, "", before) if "'" in before or '"' in before else before
        depth += sum(map(bare.count, "([")) - sum(map(bare.count, ")]"))
        length += len(before) + 1
        if word in _CLAUSES and before not in ("DISTINCT", "LEFT", "CROSS", "FULL", "CASE"):
            cost = 0
        else:
            cost = 3 if before.endswith(",") or word in ("AND", "OR", "THEN", "ELSE") else 12
        costs.append((cost + 2 * depth - length / 12, at))
    return min(costs)[1]


def _split(word: str) -> str:
    """SQL joins two strings that only a line end separates."""

    def pieces(found: re.Match[str]) -> str:
        if found[0].startswith('"'):
            return found[0]
        mark, _, inside = found[0][:-1].partition("'")
        unit = r"''|\\(?:u\w{4}|U\w{8}|.)|." if mark else "''|."
        # Atomic, or the search for a good break would try every way of cutting escapes in two.
        piece = f"(?>{unit}){{1,{_PIECE}}}"
        listed = re.findall(rf"{piece}(?:$|(?<=\], ))|{piece}(?<= )|{piece}", inside)
        return mark + "'" + "'\n'".join(listed) + "'"

    return re.sub(_QUOTED, pieces, word)
