"""Random rules for a schema. Each value is built in SRML and, separately, in plain SQL."""

from dataclasses import dataclass, field

from tests.soak.script import Hop, Rule

FILTERS = [("", "true"), ("", "true"), ("[flag]", "x.flag"), ("[v > 4]", "x.v > 4")]


@dataclass
class Value:
    srml: str
    sql: str
    """About the row `r`."""
    tables: list
    """The other tables that it reads."""
    path: list[Hop] = field(default_factory=list)


class RuleMaker:
    """A rule reads only the targets of earlier ones, so the corrections have one fixed point."""

    def __init__(self, rng, schema, features):
        self.rng, self.schema, self.features = rng, schema, features
        self.rules = []
        self.groups = []
        """For each rule, the tables whose writers can conflict over it."""
        self._late = set()
        """The targets that may be out of date until commit."""
        self._read = set()

    def make(self):
        rng = self.rng
        for table in self.schema.tables:
            if table.tree and self.schema.cycles:
                self._forbid_cycles(table)
        for _ in range(rng.randint(1, 4)):
            self._add(self._correction)
        for _ in range(rng.randint(1, 3)):
            self._add(self._limit)
        links = [
            link
            for table in self.schema.tables
            for link in table.ups
            if not link.deferred and not table.partitioned
        ]
        if rng.random() < 0.3 and "stamps" in self.features and links:
            self._stamps(rng.choice(links))
        rng.shuffle(self.rules)
        return self

    def _add(self, make):
        table, name, self._read = self.rng.choice(self.schema.tables), f"c{len(self.rules)}", set()
        kinds = [self._local]
        if table.downs:
            kinds += [self._children] * 5 + [self._weighted, self._grandchildren]
        if table.ups:
            kinds += [self._parent] * 4 + [self._grandparent] * 2
            kinds += [self._siblings] * (self.schema.crowded not in table.ups)
        if table.tree and self.schema.cycles:
            kinds += [self._lineage] * 6
        elif table.tree and make == self._correction:
            kinds += [lambda table: self._recursive(table, name)] * 8
        if "values" in self.features and self.schema.crowded not in table.ups:
            kinds += [self._by_value] * 2
        value = self.rng.choice(kinds)(table)
        deferred = self.rng.random() < 0.25 and "deferred" in self.features
        self.rules.append(make(table, name, value, deferred))
        self.groups.append([table, *value.tables])

    def _correction(self, table, name, value, deferred):
        table.targets.append(name)
        if deferred or self._read & self._late:
            self._late.add(name)
        return Rule(name, table.name, value.srml, value.sql, name, deferred, path=value.path)

    def _limit(self, table, name, value, deferred):
        """Before commit a late target has no one right value, so what reads it is deferred."""
        table.limits[name] = value.sql
        sign = self.rng.choice(">><")
        srml, sql = (
            f"not(({value.srml}) {sign} {name})",
            f"({value.sql} {sign} r.{name}) IS NOT TRUE",
        )
        deferred = deferred or bool(self._read & self._late)
        return Rule(name, table.name, srml, sql, deferred=deferred, path=value.path)

    def _column(self, table):
        name = self.rng.choice(["v", *["twice"] * table.generated, *table.targets * 3])
        self._read.add(name)
        return name

    def _aggregate(self, path, source, table):
        """Some aggregate of the rows `x` of `table`, which `path` and `source` both select."""
        predicate, condition = self.rng.choice(FILTERS)
        function = self.rng.choice(["sum", "sum", "sum", "count", "min", "max", "avg", "exists"])
        rows, source = path + predicate, f"FROM {source} AND {condition}"
        if function == "count":
            return f"count({rows})", f"(SELECT count(*) {source})"
        if function == "exists":
            return f"if (exists({rows})) then 1 else 0", f"(EXISTS (SELECT {source}))::int"
        column = self._column(table)
        sql = f"coalesce(sum(x.{column}), 0)" if function == "sum" else f"{function}(x.{column})"
        return f"{function}({rows}/{column})", f"(SELECT {sql} {source})"

    def _local(self, table):
        column = self._column(table)
        return Value(f"{column} + code", f"(r.{column} + r.code)", [])

    def _children(self, table):
        link = self.rng.choice(table.downs)
        child = link.child
        source = f"{child.name} x WHERE x.{link.column} = r.id"
        return Value(*self._aggregate(child.name, source, child), [child], [_down(link)])

    def _grandchildren(self, table):
        upper = self.rng.choice(table.downs)
        if not upper.child.downs:
            return self._children(table)
        lower = self.rng.choice(upper.child.downs)
        middle, child = upper.child, lower.child
        source = (
            f"{middle.name} m JOIN {child.name} x ON x.{lower.column} = m.id"
            f" WHERE m.{upper.column} = r.id"
        )
        path = f"{middle.name}/{child.name}"
        return Value(
            *self._aggregate(path, source, child),
            [middle, child],
            [_down(upper, "m"), _down(lower)],
        )

    def _weighted(self, table):
        """A sum over the children of something that each looks up, as a line does its price."""
        down = self.rng.choice(table.downs)
        up = self.rng.choice([link for link in down.child.ups if link is not down] or [down])
        child, other, column = down.child.name, up.parent.name, self._column(up.parent)
        return Value(
            f"sum({child}/(v * parent::{other}/{column}))",
            f"(SELECT coalesce(sum(x.v * p.{column}), 0) FROM {child} x"
            f" JOIN {other} p ON p.id = x.{up.column} WHERE x.{down.column} = r.id)",
            [down.child, up.parent],
            [_down(down), _up(up)],
        )

    def _parent(self, table):
        link = self.rng.choice(table.ups)
        parent, column = link.parent.name, self._column(link.parent)
        srml = f"parent::{parent}/{column}"
        sql = f"(SELECT p.{column} FROM {parent} p WHERE p.id = r.{link.column})"
        if self.rng.random() < 0.5:
            srml, sql = f"v * {srml}", f"(r.v * {sql})"
        return Value(srml, sql, [link.parent], [_up(link)])

    def _grandparent(self, table):
        lower = self.rng.choice(table.ups)
        if not lower.parent.ups:
            return self._parent(table)
        upper = self.rng.choice(lower.parent.ups)
        middle, top, column = lower.parent.name, upper.parent.name, self._column(upper.parent)
        return Value(
            f"parent::{middle}/parent::{top}/{column}",
            f"(SELECT p.{column} FROM {middle} m JOIN {top} p ON p.id = m.{upper.column}"
            f" WHERE m.id = r.{lower.column})",
            [lower.parent, upper.parent],
            [_up(lower, "m"), _up(upper)],
        )

    def _siblings(self, table):
        link = self.rng.choice(table.ups)
        path = f"parent::{link.parent.name}/{table.name}[v < current()/v]"
        source = (
            f"{link.parent.name} p JOIN {table.name} x ON x.{link.column} = p.id"
            f" WHERE p.id = r.{link.column} AND x.v < r.v"
        )
        return Value(*self._aggregate(path, source, table), [link.parent], [_up(link), _down(link)])

    def _recursive(self, table, target):
        name, up = table.name, table.tree.column
        if self.rng.random() < 0.5:
            below = f"(SELECT coalesce(sum(x.{target}), 0) FROM {name} x WHERE x.{up} = r.id)"
            return Value(f"v + sum({name}/{target})", f"(r.v + {below})", [], [_down(table.tree)])
        above = f"coalesce((SELECT p.{target} FROM {name} p WHERE p.id = r.{up}), 0)"
        return Value(
            f"v + coalesce(parent::{name}/{target}, 0)", f"(r.v + {above})", [], [_up(table.tree)]
        )

    def _lineage(self, table):
        axis = self.rng.choice(["ancestor", "descendant"])
        source = f"{table.name} x WHERE x.id IN ({_line_of(table, axis)})"
        hop = (_up if axis == "ancestor" else _down)(table.tree, "x", repeats=True)
        return Value(*self._aggregate(f"{axis}::{table.name}", source, table), [], [hop])

    def _forbid_cycles(self, table):
        srml = f"not(id = ancestor::{table.name}/id)"
        sql = f"r.id NOT IN ({_line_of(table, 'ancestor')})"
        name, path = f"c{len(self.rules)}", [_up(table.tree, repeats=True)]
        self.rules.append(Rule(name, table.name, srml, sql, path=path, on_joining=True))
        self.groups.append([table])

    def _by_value(self, table):
        other = self.rng.choice(self.schema.tables)
        predicate, condition = self.rng.choice(
            [("[code = current()/code]", "x.code = r.code")] * 3
            + [("[code = current()/id]", "x.code = r.id"), ("[code = 1]", "x.code = 1")]
        )
        source = f"{other.name} x WHERE {condition}"
        hop = Hop("value", condition.split()[-1].removeprefix("r."), other.name, "code", "x")
        return Value(*self._aggregate(f"//{other.name}{predicate}", source, other), [other], [hop])

    def _stamps(self, link):
        link.stamped, table, parent = True, link.child.name, link.parent.name
        link.child.stamps += ["no", "seen"]
        siblings = f"FROM {table} x WHERE x.{link.column} = r.{link.column}"
        self.rules += [
            Rule(
                "no",
                table,
                f"coalesce(max(parent::{parent}/{table}/no), 0) + 1",
                f"(SELECT coalesce(max(x.no), 0) + 1 {siblings})",
                "no",
                stamp=True,
                leaves=f"r.no > 0 AND (SELECT count(*) {siblings} AND x.no = r.no) <= 1",
                path=[_up(link)],
            ),
            Rule(
                "seen",
                table,
                f"parent::{parent}/v",
                f"(SELECT p.v FROM {parent} p WHERE p.id = r.{link.column})",
                "seen",
                stamp=True,
            ),
        ]
        self.groups.append([link.child, link.parent])


def _up(link, alias="p", repeats=False):
    return Hop("up", link.column, link.parent.name, "id", alias, repeats)


def _down(link, alias="x", repeats=False):
    return Hop("down", "id", link.child.name, link.column, alias, repeats)


def _line_of(table, axis):
    """A query for the ids of the ancestors or the descendants of `r`. It ends on a cycle too."""
    name, up = table.name, table.tree.column
    first, next = (
        (f"t.id = r.{up}", "t.id = w.up")
        if axis == "ancestor"
        else (f"t.{up} = r.id", f"t.{up} = w.id")
    )
    return (
        f"WITH RECURSIVE w(id, up) AS (SELECT t.id, t.{up} FROM {name} t WHERE {first}"
        f" UNION SELECT t.id, t.{up} FROM w JOIN {name} t ON {next}) SELECT id FROM w"
    )
