"""Expression text to tokens."""

from __future__ import annotations

import re
from typing import NamedTuple, NoReturn

from srml_pg.errors import RuleSetError
from srml_pg.limits import MAX_TEXT

# XML's name characters, told by exclusion: `re` takes milliseconds to compile wide ranges.
# Atomic groups, since possessive ones lose their place in Python 3.11.2, which Debian 12 has.
NAME = r"[^\W\d](?>(?:[\w.\-\u00b7]|[^\x00-\u02ff\u2000-\u206f\u2190-\u2bff\u3000\ufeff])*)"
_TOKEN = rf"""(?xs)
    (?P<space>[\s\ufeff]+)
  | (?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
  | (?P<string>'(?>(?:[^']|'')*)'|"(?>(?:[^"]|"")*)")
  | (?P<variable>\$\#?{NAME})
  | (?P<name>{NAME}(?::(?:{NAME}|\*))?)
  | (?P<symbol>\(:|\#\{{|\.\.|//|::|[!<>=]=|<>|=>|=<|\|\||&&|.)
"""


class ExpressionError(RuleSetError):
    """Bad expression text. `position` is the offset in `text`, from 0, where it goes wrong."""

    def __init__(self, reason: str, text: str = "", position: int = 0) -> None:
        start, end = max(position - 30, 0), position + 30
        excerpt = " ".join(text[start:end].split())
        excerpt = ("..." if start else "") + excerpt + ("..." if end < len(text) else "")
        super().__init__(
            f"{reason} (at character {position + 1} of: {excerpt})" if excerpt else reason
        )
        self.reason = reason
        self.text = text
        self.position = position


class Token(NamedTuple):
    kind: str
    """`number`, `string`, `variable`, `name`, `symbol` or `end`."""
    text: str
    position: int

    @property
    def word(self) -> str:
        """The text to compare with keywords, which like SQL's may be in any case."""
        return self.text.lower() if self.kind == "name" else self.text


class Tokens:
    """A cursor over the tokens of `text`. It reads no further than it is asked to look."""

    def __init__(self, text: str, start: int = 0) -> None:
        if len(text) > MAX_TEXT:
            raise ExpressionError(f"the text is longer than the limit of {MAX_TEXT:,} characters")
        self.text = text
        self._pattern = re.compile(_TOKEN)
        self._offset = start
        self._ahead: list[Token] = []
        self.previous = Token("symbol", "", start)

    def peek(self, skip: int = 0) -> Token:
        while len(self._ahead) <= skip:
            self._ahead.append(self._scan())
        return self._ahead[skip]

    def take(self) -> Token:
        self.previous = self.peek()
        return self._ahead.pop(0)

    def accept(self, *words: str) -> bool:
        """Take the next tokens if they are exactly these."""
        if any(self.peek(index).word != word for index, word in enumerate(words)):
            return False
        for _ in words:
            self.take()
        return True

    def take_text(self, text: str) -> Token:
        """Take `text`, which starts where the next token does, as one symbol."""
        self.previous = Token("symbol", text, self.peek().position)
        self._offset, self._ahead = self.previous.position + len(text), []
        return self.previous

    def fail(self, reason: str, token: Token | None = None) -> NoReturn:
        raise ExpressionError(reason, self.text, (token or self.peek()).position) from None

    def _scan(self) -> Token:
        while found := self._pattern.match(self.text, self._offset):
            token = Token(found.lastgroup or "", found[0], found.start())
            if token.kind in ("name", "variable") and self.text.startswith("->", found.end() - 1):
                token = token._replace(text=token.text[:-1])  # The arrow of `a->'b'`.
            self._offset = token.position + len(token.text)
            if token.text == "(:":
                self._skip_comment(token)
            elif token.text in ("'", '"'):
                self.fail("the quoted text is never closed", token)
            elif token.kind != "space":
                return token
        return Token("end", "", len(self.text))

    def _skip_comment(self, opening: Token) -> None:
        depth = 1
        for mark in re.compile(r"\(:|:\)").finditer(self.text, self._offset):
            depth += 1 if mark[0] == "(:" else -1
            if not depth:
                self._offset = mark.end()
                return
        self.fail("the comment is never closed", opening)


def is_name(text: str) -> bool:
    """Whether `text` can be written as a name without quotes."""
    return re.fullmatch(NAME, text) is not None


def unquote(text: str) -> str:
    """The content of a quoted token, in which a doubled quote stands for one."""
    return text[1:-1].replace(text[0] * 2, text[0])
