"""How large a rule set may be. Whatever is past a limit is refused at load."""

from __future__ import annotations

MAX_BYTES = 32 * 1024 * 1024
"""A rule file together with all that it includes."""
MAX_FILES = 1_000
MAX_RULES = 10_000
MAX_RULE_TEXT = 2_000_000
"""Characters of expressions, messages and names in a whole rule set."""
MAX_SCHEMATRON_PARTS = 200_000
MAX_SCHEMATRON_TEXT = 10_000_000
"""Elements and characters of a Schematron schema, once its abstract parts are written out."""
MAX_NAME = 1_000
"""Characters in an id, a root or a target."""
MAX_TEXT = 100_000
"""Characters in one expression, message or `data`."""
MAX_DEPTH = 128
"""Levels in an expression, or in an XSD type. Their readers recurse, on Python's 1,000 frames."""
MAX_PARTICLES = 5_000
"""Parts of one XSD type, once its groups and base types are written out."""
MAX_OPTIONAL = 500
"""Optional children in the sequences of one XSD type. libxml2's time grows with their cube."""
