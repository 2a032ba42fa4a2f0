"""The functions of which each shard group has a copy, as templates for PostgreSQL's `format`.

The script fills them in from the catalog, so it does not depend on one cluster's shard numbers.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from srml_pg.plan.quoting import dollar_quoted, identifier, literal, regclass
from srml_pg.triggers.objects import Form, Generated
from srml_pg.triggers.plpgsql import unquoted, wrapped

Relation = tuple[str, str]

_NAME = r'(?:(?:U&)?"(?:[^"]|"")*"|\w+)'
_TOKEN = re.compile(
    r"--.*|E'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*'|RETURN NULL;|pg_current_xact_id\(\)|%"
    rf"|{_NAME}\.(?!\"?srml_){_NAME}\(|(?:::)?{_NAME}(?:\.{_NAME})?"
)
"""Comments and strings are tokens too, so that nothing inside a user's text is taken for a name.
A user's function may share its name with a table, and a table's name after `::` stands for its row
type. So the bracket and the colons belong to those tokens, which then match no table."""

SCHEMA = "%1$I"


def tokens(sql: str) -> set[str]:
    return set(_TOKEN.findall(sql))


def replaced(sql: str, change: Callable[[str], str]) -> str:
    return _TOKEN.sub(lambda token: change(token[0]), sql)


def sql_name(relation: Relation) -> str:
    return unquoted(".".join(map(identifier, relation)))


def escaped(text: str) -> str:
    return text.replace("%", "%%")


def head(made: Generated) -> str:
    """What stands between a function's name and its body."""
    assert made.body is not None
    whole = made.create.removesuffix(dollar_quoted(made.body, "$$"))
    whole = whole.rstrip().removesuffix("AS").rstrip()
    return whole.partition(unquoted(f".{identifier(made.name)}"))[2]


def rewritten(form: Form, made: Generated, head: str, body: str) -> Generated:
    start = f"CREATE OR REPLACE FUNCTION {form.qualified(made.name)}{head}"
    return replace(made, create=f"{start} AS {dollar_quoted(body, '$$')}", body=body)


@dataclass(frozen=True)
class Copy:
    name: str
    head: str
    body: str

    @property
    def create(self) -> str:
        name = f"{SCHEMA}.{escaped(identifier(self.name))}"
        return f"CREATE FUNCTION {name}{self.head} AS {dollar_quoted(self.body)}"


class Copies:
    """`relations` start with the distributed table that stands for the groups.

    No copy is SECURITY DEFINER, so calling one gives nobody a right.
    """

    def __init__(self, form: Form, relations: Sequence[Relation]) -> None:
        self.form = form
        self.relations = list(relations)
        self.made: dict[str, Copy] = {}
        self.tables = {sql_name(relation): relation for relation in relations}
        self.functions: dict[str, str] = {}
        """The name of each copy, by the qualified name of its original."""

    def shard(self, relation: Relation, spelling: str = "s") -> str:
        """Stands for the group's shard of `relation`: its name, or with `L` a string of that."""
        return f"%{2 + 2 * self.relations.index(relation)}${spelling}"

    def shard_id(self, relation: Relation) -> str:
        return f"%{3 + 2 * self.relations.index(relation)}$s"

    def choose(self, functions: Iterable[Generated], known: Iterable[str]) -> None:
        """Notes each function that reaches a table, or one of the `known`, at any remove."""
        self.functions = {self.form.qualified(name): name for name in known}
        uses = {made.name: tokens(made.body or "") for made in functions}
        while found := [n for n in uses if uses[n] & {*self.tables, *self.functions}]:
            for name in found:
                self.functions[self.form.qualified(name)] = name
                del uses[name]

    def add(self, name: str, head: str, body: str) -> None:
        """Takes a function as it would be written for whole tables."""

        def for_group(token: str) -> str:
            if token in self.tables:
                return self.shard(self.tables[token])
            if token in self.functions:
                return f"{SCHEMA}.{escaped(identifier(self.functions[token]))}"
            return escaped(token)

        head = re.sub(r"\sSECURITY\s+DEFINER", "", head)
        self.add_template(name, escaped(head), replaced(body, for_group))

    def add_template(self, name: str, head: str, body: str) -> None:
        self.made[name] = Copy(name, head, body)

    @property
    def groups(self) -> str:
        """A query for each group's `schema`, its `shards`, and the `arguments` of the templates."""
        listed = ", ".join(literal(regclass(*relation)) for relation in self.relations)
        anchor = literal(regclass(*self.relations[0]))
        return wrapped(f"""
SELECT g.schema, array_agg(n.shard ORDER BY t.place) FILTER (WHERE p.repmodel <> 't') AS shards,
    g.schema || array_agg(f.argument ORDER BY t.place, f.place) AS arguments
FROM (SELECT {literal(self.form.prefix + "_shard_")} || shardid AS schema, shardminvalue
      FROM pg_dist_shard WHERE logicalrelid = to_regclass({anchor})) AS g
CROSS JOIN unnest(ARRAY[{listed}]) WITH ORDINALITY AS t(name, place)
JOIN pg_dist_partition p ON p.logicalrelid = to_regclass(t.name)
JOIN pg_dist_shard s ON s.logicalrelid = p.logicalrelid
    AND (s.shardminvalue IS NULL OR s.shardminvalue = g.shardminvalue)
CROSS JOIN LATERAL (SELECT (parse_ident(t.name))[1] AS schema, parts[cardinality(parts)] AS shard
    FROM parse_ident(shard_name(s.logicalrelid, s.shardid)) AS parts) AS n
CROSS JOIN unnest(ARRAY[format('%I.%I', n.schema, n.shard), s.shardid::text])
    WITH ORDINALITY AS f(argument, place)
GROUP BY g.schema""")
