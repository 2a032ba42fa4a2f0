"""Random tables: chains, diamonds, stars and trees, with keys of each kind and users' triggers."""

from dataclasses import dataclass, field

CROWD = range(1000, 1300)
"""The ids of the children that make one parent large."""

# For each table, the tables that it refers to.
SHAPES = [
    {"a": "", "b": "a"},
    {"a": "", "b": "a", "c": "b"},
    {"a": "", "b": "a", "c": "b", "d": "c"},
    {"a": "", "b": "", "c": "ab"},
    {"a": "", "b": "a", "c": "", "d": "bc"},
    {"a": "", "b": "a", "c": "a"},
    {"a": "", "b": "a", "c": "a", "d": "bc"},
]

# Locks must not be ordered by name, so names are dealt at random.
NAMES = ["acct", "bill", "crate", "dept", "item", "lot", "shop", "unit"]


@dataclass(eq=False)
class Link:
    child: "Table"
    parent: "Table"
    on_delete: str
    on_update: str
    deferred: bool
    stamped: bool = False
    """A stamp reads through this link, so rows keep their parent and never come before it."""

    @property
    def column(self):
        return f"{self.parent.name}_id"


@dataclass(eq=False)
class Table:
    name: str
    size: int
    """Ordinary rows have the ids 1 to this. Few ids make for many collisions."""
    ups: list[Link] = field(default_factory=list)
    downs: list[Link] = field(default_factory=list)
    tree: Link | None = None
    generated: bool = False
    partitioned: bool = False
    targets: list[str] = field(default_factory=list)
    limits: dict[str, str] = field(default_factory=dict)
    """Columns that bound a value, each with that value in SQL. NULL is no bound."""
    stamps: list[str] = field(default_factory=list)

    @property
    def links(self):
        return [*self.ups, self.tree] if self.tree else self.ups

    @property
    def columns(self):
        links = [link.column for link in self.links]
        return ["id", *links, "v", "flag", "code", *self.targets, *self.limits, *self.stamps]


@dataclass
class Schema:
    tables: list[Table]
    crowded: Link | None
    cycles: bool
    """Whether only a rule keeps a tree free of cycles. Otherwise a CHECK does."""
    pauses: bool
    """Whether triggers can pause a writer. Some schemas lack them, since a table without other
    triggers may be treated differently."""


def random_schema(rng, features):
    def chance(feature, probability):
        return rng.random() < probability and feature in features

    def link(child, parent):
        deferred = chance("deferred", 0.25)
        on_delete = rng.choice(["CASCADE", "CASCADE", "SET NULL", "NO ACTION"])
        return Link(child, parent, on_delete, rng.choice(["CASCADE"] * 3 + ["NO ACTION"]), deferred)

    shape, tables = rng.choice(SHAPES), {}
    for (letter, parents), name in zip(shape.items(), rng.sample(NAMES, len(shape)), strict=True):
        size = max((tables[p].size + 2 for p in parents), default=4)
        table = tables[letter] = Table(name, size, generated=rng.random() < 0.2)
        for parent in parents:
            table.ups.append(link(table, tables[parent]))
            tables[parent].downs.append(table.ups[-1])
        if chance("trees", 0.15):
            table.tree, table.size = link(table, table), size + 2
    leaves = [table for table in tables.values() if not table.downs and not table.tree]
    for table in leaves:
        table.partitioned = chance("partitions", 0.15)
    crowded = rng.choice(rng.choice(leaves).ups) if leaves and chance("crowds", 0.25) else None
    return Schema(list(tables.values()), crowded, chance("ancestors", 0.6), rng.random() < 0.7)


def create_tables(schema):
    for table in schema.tables:
        parts = ["id int PRIMARY KEY"]
        for link in table.links:
            parts.append(
                f"{link.column} int REFERENCES {link.parent.name}"
                f" ON DELETE {link.on_delete} ON UPDATE {link.on_update}"
                + " DEFERRABLE INITIALLY DEFERRED"
                * link.deferred
            )
        parts += ["v int", "flag bool", "code int", "note text"]
        parts += [f"{name} numeric(30, 2)" for name in (*table.targets, *table.limits)]
        parts += [f"{name} int" for name in table.stamps]
        if table.generated:
            parts.append("twice int GENERATED ALWAYS AS (2 * v) STORED")
        if table.tree and not schema.cycles:
            parts.append(f"CHECK ({table.tree.column} < id)")
        listed = ",\n    ".join(parts)
        yield (
            f"CREATE TABLE {table.name} ({listed})" + " PARTITION BY HASH (id)" * table.partitioned
        )
        for n in range(2 * table.partitioned):
            yield (
                f"CREATE TABLE {table.name}{n} PARTITION OF {table.name}"
                f" FOR VALUES WITH (MODULUS 2, REMAINDER {n})"
            )
        for link in table.links:
            yield f"CREATE INDEX ON {table.name} ({link.column})"


def pause_triggers(tables):
    """By name, "a" fires before the rules' triggers and "~~z" after them."""
    places = [("a", "BEFORE", "STATEMENT"), ("a", "BEFORE", "ROW"), ("~~z", "AFTER", "ROW")]
    for table in tables:
        for name, timing, level in places:
            yield (
                f'CREATE TRIGGER "{name} {level}" {timing} INSERT OR UPDATE OR DELETE'
                f" ON {table} FOR EACH {level}"
                " WHEN (current_setting('soak.pause') <> '0') EXECUTE FUNCTION soak.pause_here()"
            )


def user_triggers(rng, schema):
    """Triggers that change the row or write others. Those that write say so, for the twin."""
    nested = "PERFORM set_config('soak.nested', 'on', true);"
    for table in schema.tables:
        name = table.name
        choices = [
            ("BEFORE INSERT OR UPDATE", "IF NEW.v = 9 THEN NEW.v := 8; END IF; RETURN NEW"),
            (
                "AFTER INSERT",
                f"IF NEW.v = 7 THEN {nested} UPDATE {name} SET v = 3 WHERE id = NEW.id; END IF;"
                " RETURN NULL",
            ),
        ]
        for link in table.downs:
            child = link.child.name
            add = f"INSERT INTO {child} (id, {link.column}, v) VALUES (100 + NEW.id, NEW.id, 1)"
            choices += [
                ("AFTER INSERT", f"{nested} {add} ON CONFLICT DO NOTHING; RETURN NULL"),
                (
                    "BEFORE DELETE",
                    f"{nested} DELETE FROM {child} WHERE {link.column} = OLD.id; RETURN OLD",
                ),
            ]
        if rng.random() < 0.25:
            timing, body = rng.choice(choices)
            yield (
                f"CREATE FUNCTION on_{name}() RETURNS trigger LANGUAGE plpgsql"
                f" SET search_path FROM CURRENT\n    AS $$BEGIN {body}; END$$;\n"
                f"CREATE TRIGGER mine {timing} ON {name} FOR EACH ROW EXECUTE FUNCTION on_{name}()"
            )


def first_rows(rng, schema):
    """Rows whose keys hold. They have no limits yet, and their targets are still to be computed."""
    rows = {}
    for table in schema.tables:
        crowded = schema.crowded in table.ups
        rows[table.name] = []
        for id in [*range(1, table.size), *(CROWD if crowded else ())]:
            row = {"id": id, "v": rng.randrange(7), "flag": rng.random() < 0.5, "code": id % 3}
            for link in table.ups:
                in_crowd = link is schema.crowded and id in CROWD
                row[link.column] = 1 if in_crowd else rng.randrange(1, link.parent.size)
            if table.tree and id > 1:
                row[table.tree.column] = rng.randrange(1, id)
            rows[table.name].append(row | dict.fromkeys(table.stamps, id))
    return rows
