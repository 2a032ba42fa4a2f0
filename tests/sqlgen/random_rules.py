"""Random rules over the tables of `awkward_data`. Most are well typed; some are not."""

from xml.sax.saxutils import escape, quoteattr

from awkward_data import COLUMNS, TABLES

SORTS = {sort: [n for n, c in COLUMNS.items() if c[1] == sort] for _, sort, _ in COLUMNS.values()}
LITERALS = {
    "number": [
        "0",
        "1",
        "2",
        "3",
        "100",
        "0.5",
        "2.50",
        "0.15",
        "1e20",
        "2147483647",
        "'2'",
        "'1.0'",
    ],
    "text": ["''", "'a'", "'A'", "'b'", "'red'", "'1'", "'é'", "' '", "'ab'"],
    "boolean": ["true()", "false()", "'true'", "1", "0"],
    "uuid": ["'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'"],
    "moment": ["'2024-02-29'", "'2024-03-10T10:00:00'", "'2024-03-10T01:30:00+02:00'"],
    "time": ["'10:00:00'", "'23:59:59.96'"],
}
PATTERNS = ["'a'", "'^[a-c]+$'", r"'^\d+$'", r"'\p{Lu}'", "'^A', 'i'", "'b$', 'm'", r"'^\s|\W.'"]
COMPARISONS = ["=", "!=", "<", "<=", ">", ">="]
CHILDREN = {table: [t for t, (_, up) in TABLES.items() if table in up] for table in TABLES}


class Expressions:
    """Writes expressions from a row of `table`, or with `local` from that row alone."""

    def __init__(self, rng, table, local=False, old=False):
        self.rng, self.root, self.local, self.old = rng, table, local, old
        self.variables = []

    def one(self, *options):
        return self.rng.choice(options)()

    def any_sort(self):
        return self.rng.choice(["number"] * 4 + ["text"] * 3 + ["moment", *SORTS])

    def value(self, sort, at, depth):
        if self.rng.random() < 0.06:
            sort = self.any_sort()
        if depth <= 0 or self.rng.random() < 0.15:
            return self.leaf(sort, at)

        def same():
            return self.value(sort, at, depth - 1)

        general = (
            lambda: f"(if ({self.condition(at, depth - 1)}) then {same()} else {same()})",
            lambda: f"coalesce({same()}, {same()})",
            lambda: f"{self.rng.choice(['min', 'max'])}({self.several(sort, at, depth - 1)})",
            lambda: f"({self.several(sort, at, depth - 1)})[{self.place()}]",
            lambda: self.several(sort, at, depth - 1),
        )
        special = getattr(self, sort, None)
        return special(at, depth - 1) if special and self.rng.random() < 0.7 else self.one(*general)

    def leaf(self, sort, at):
        column, roll = self.rng.choice(SORTS[sort]), self.rng.random()
        if roll < 0.25:
            return self.rng.choice(LITERALS[sort])
        if roll < 0.5 and self.variables:
            name, is_row = self.rng.choice(self.variables)
            return f"${name}/{column}" if is_row else f"${name}"
        if roll > 0.95:
            return f"{'$old' if self.old else 'current()'}/{column}"
        if roll > 0.85 and TABLES[at][1] and not self.local:
            return f"parent::{self.rng.choice(TABLES[at][1])}/{column}"
        return column

    def place(self):
        return self.rng.choice(["1", "2", "last()", "position() > 1", "last() - 1"])

    def rows(self, at, depth):
        """A path to other rows, and their table."""
        steps = []
        for _ in range(self.rng.choice([1, 1, 1, 2, 2, 3])):
            parents = TABLES[at][1]
            moves = [(t, t) for t in CHILDREN[at] * 3] + [(f"parent::{t}", t) for t in parents]
            if len(parents) == 1:
                moves.append((f"{self.rng.choice(['preceding', 'following'])}-sibling::{at}", at))
            step, at = self.rng.choice(moves)
            while self.rng.random() < 0.25:
                tests = (self.place, lambda t=at: self.condition(t, depth - 1), lambda: "i2")
                step += f"[{self.one(*tests)}]"
            steps.append(step)
        return "/".join(steps), at

    def several(self, sort, at, depth):
        if self.local or self.rng.random() < 0.25:
            items = (self.value(sort, at, depth - 1) for _ in range(self.rng.randint(1, 3)))
            return f"({', '.join(items)})" + ("[. > 1]" if self.rng.random() < 0.1 else "")
        path, end = self.rows(at, depth)
        column = self.rng.choice(SORTS[sort])
        return self.one(
            *[lambda: f"{path}/{column}"] * 4,
            *[lambda: f"{path}/(coalesce({self.value(sort, end, depth)}))"] * 2,
            lambda: f"{path}/({self.value(sort, end, depth)}, ())",
            lambda: f"({path}/{column}, {self.leaf(sort, at)})",
            lambda: f"{path}/{column}[. != {self.rng.choice(LITERALS[sort])}]/../{column}",
            lambda: f"distinct-values({path}/{column})",
            lambda: f"({path}/{column} | {column})",
        )

    def number(self, at, depth):
        def number():
            return self.value("number", at, depth)

        pick = self.rng.choice
        return self.one(
            *[lambda: f"({number()} {pick(['+', '-', '*', '*', 'div', 'mod'])} {number()})"] * 7,
            lambda: f"{pick(['abs', 'floor', 'ceiling', 'round', 'number', '-'])}({number()})",
            lambda: f"round({number()}, {pick(['2', '1', '-1', 'i2', 'n'])})",
            *[lambda: f"{pick(['sum', 'sum', 'avg'])}({self.several('number', at, depth)})"] * 3,
            lambda: f"count({self.things(at, depth)[0]})",
            lambda: f"count(distinct-values({self.several(self.any_sort(), at, depth)}))",
            lambda: f"string-length({self.value(self.any_sort(), at, depth)})",
            lambda: f"({self.value('moment', at, depth)} - {self.value('moment', at, depth)})",
        )

    def text(self, at, depth):
        def text():
            return self.value(self.rng.choice(["text", "text", self.any_sort()]), at, depth)

        def number():
            return self.value("number", at, depth - 1)

        pick = self.rng.choice
        return self.one(
            lambda: f"{pick(['string', 'normalize-space', 'upper-case', 'lower-case'])}({text()})",
            lambda: (
                f"{pick(['concat', 'substring-before', 'substring-after'])}({text()}, {text()})"
            ),
            lambda: f"translate({text()}, {text()}, {text()})",
            lambda: f"substring({text()}, {number()})",
            lambda: f"substring({text()}, {number()}, {number()})",
        )

    def moment(self, at, depth):
        days = self.value("number", at, depth)
        return f"({self.value('moment', at, depth)} {self.rng.choice('+-')} {days})"

    def things(self, at, depth):
        """Rows or values, and whether they are rows."""
        if self.local or self.rng.random() < 0.4:
            return self.several(self.any_sort(), at, depth), False
        return self.rows(at, depth)[0], True

    def boolean(self, at, depth):
        return f"({self.condition(at, depth)})"

    def condition(self, at, depth):
        pick, sort = self.rng.choice, self.any_sort()

        def side():
            return self.value(sort, at, depth - 1)

        def comparison():
            return f"{side()} {pick(COMPARISONS)} {side()}"

        def inner():
            return f"({self.condition(at, depth - 1)})"

        if depth <= 0:
            return comparison() if self.rng.random() < 0.8 else side()
        return self.one(
            *[comparison] * 5,
            side,
            *[lambda: f"{inner()} {pick(['and', 'or'])} {inner()}"] * 2,
            lambda: f"not{inner()}",
            lambda: f"{pick(['exists', 'empty', 'boolean'])}({self.things(at, depth - 1)[0]})",
            lambda: f"{pick(['contains', 'starts-with', 'ends-with'])}({side()}, {side()})",
            lambda: f"matches({side()}, {pick(PATTERNS)})",
            lambda: f"{self.several(sort, at, depth - 1)} {pick(COMPARISONS)} {side()}",
            lambda: self.quantified(at, depth - 1),
        )

    def quantified(self, at, depth):
        source, are_rows = self.things(at, depth)
        name = f"x{len(self.variables)}"
        self.variables.append((name, are_rows))
        test = self.condition(at, depth)
        self.variables.pop()
        return f"({self.rng.choice(['some', 'every'])} ${name} in {source} satisfies {test})"


def short_rule(name, *, target=None, value=None, test=None, message=None, **others):
    given = {"id": name, "target": target, "value": value, "assert": test, "message": message}
    attributes = (f"{key}={quoteattr(text)}" for key, text in (given | others).items() if text)
    return f"<rule {' '.join(attributes)}/>"


def random_rule(rng, name, table, *, local=False, depth=3, shown=1, **others):
    """The XML of a rule on `table`. `shown` is the depth of the value in its message."""
    write = Expressions(rng, table, local, old="on" in others)
    depth, target = rng.randint(1, depth), rng.choice(list(COLUMNS))
    sort = COLUMNS[target][1]
    if rng.random() < 0.4:
        others.pop("mode", None)
        message = f"Saw #{{{write.value(write.any_sort(), table, shown)}}}."
        return short_rule(name, test=write.condition(table, depth), message=message, **others)
    if rng.random() < 0.85:
        return short_rule(name, target=target, value=write.value(sort, table, depth), **others)
    paths = [f"../(({write.value(sort, table, depth - 1)}, ()))" for _ in range(rng.randint(2, 3))]
    instances = "".join(
        f"<rule-instance><expr><value-ref path={quoteattr(path)}/></expr></rule-instance>"
        for path in paths
    )
    attributes = {"id": name, "name": target, "match": rng.choice(["all", "any"]), **others}
    listed = " ".join(f"{key}={quoteattr(text)}" for key, text in attributes.items())
    return f"<rule-def {listed}>{instances}</rule-def>"


def rule_file(rules):
    """A rule set of (table, rule XML) pairs."""
    body = "".join(f'<rules-for root="{escape(table)}">{xml}</rules-for>' for table, xml in rules)
    return f'<srml-def xmlns="http://www.sed.inf.u-szeged.hu/SRMLSchema">{body}</srml-def>'
