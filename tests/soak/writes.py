"""Random statements. Each means one thing on given rows, so that the twin can repeat it."""

from tests.soak.schemas import CROWD
from tests.soak.script import literal, values

BESIDE = "WITH w AS ({}) {}"
NESTED = "WITH w AS ({} RETURNING 1) SELECT soak.run($${}$$) FROM w"
"""The second write sees the first, and its triggers fire before those of the first."""


class Writes:
    """A maker takes a table and returns SQL."""

    def __init__(self, rng, schema):
        self.rng, self.schema = rng, schema
        self.ids = {}
        """The ids that each table had before this round, leaving out most of a crowd."""
        self._family = {}
        self.first = True
        """Whether the statement starts its transaction, and so sees no target out of date."""

    def look_at(self, keys):
        """Starts a round, most of whose writes go to one row and its ancestors, and so collide."""
        self.ids, self._family, self.first = {t: list(rows) for t, rows in keys.items()}, {}, True
        for table in reversed(self.schema.tables):
            if rows := keys[table.name]:
                id = self._family.setdefault(table, self.rng.choice(self.ids[table.name]))
                for link, parent in zip(table.ups, rows.get(id, ()), strict=False):
                    if parent:
                        self._family.setdefault(link.parent, parent)

    def single_row(self, table):
        makers = [self.insert] * 3 + [self.update] * 8 + [self.delete] * 2 + [self.rekey]
        if len(self.ids[table.name]) < table.size * 0.6:
            makers += [self.insert] * 12
        return self.rng.choice(makers)(table)

    def any(self, table):
        if self.rng.random() < 0.7:
            return self.single_row(table)
        makers = [self.insert_many, self.update_many, self.update_many, self.delete_many]
        makers += [self.upsert, self.upsert, self.merge, self.two_at_once, self.two_at_once]
        return self.rng.choice([*makers, self.child_first])(table)

    def old_id(self, table):
        if table in self._family and self.rng.random() < 0.6:
            return self._family[table]
        return self.rng.choice(self.ids[table.name] or [1])

    def new_ids(self, table, count):
        """Free ids where there are any, and then some that are taken."""
        ids, taken = self.rng.sample(range(1, table.size + 1), table.size), self.ids[table.name]
        return sorted(ids, key=taken.__contains__)[:count]

    def _parent(self, link, id):
        rng = self.rng
        if rng.random() < 0.05:
            return None
        if rng.random() < (0.15 if link.deferred else 0.02):
            return rng.randint(1, link.parent.size)
        ids = self.ids[link.parent.name]
        if link.parent is link.child and not self.schema.cycles:
            ids = [each for each in ids if each < id]
        elif rng.random() < 0.4:
            return self.old_id(link.parent)
        return rng.choice(ids or [None])

    def _amount(self):
        return None if self.rng.random() < 0.05 else self.rng.randrange(10)

    def _rows(self, table, ids, **given):
        """The names of some columns, and a row of values for each id."""
        rng, rows = self.rng, []
        extra = [name for name in (*table.targets, *table.limits) if rng.random() < 0.15]
        for id in ids:
            row = {"id": id} | {link.column: self._parent(link, id) for link in table.links}
            row |= {"v": self._amount(), "flag": rng.random() < 0.5, "code": rng.randrange(4)}
            rows.append(row | {name: rng.randrange(20) for name in extra} | given)
        return ", ".join(rows[0]), [list(row.values()) for row in rows]

    def insert(self, table, ids=None, **given):
        if not ids and all(id in self.ids[table.name] for id in range(1, table.size + 1)):
            return self.delete(table)
        names, rows = self._rows(table, ids or self.new_ids(table, 1), **given)
        return f"INSERT INTO {table.name} AS r ({names}) VALUES {', '.join(map(values, rows))}"

    def insert_many(self, table):
        return f"{self.insert(table, self.new_ids(table, 3))} ON CONFLICT DO NOTHING"

    def copy(self, table):
        """The statement, and its data."""
        names, rows = self._rows(table, self.new_ids(table, self.rng.randint(1, 2)))
        data = "".join(",".join("" if v is None else str(v) for v in row) + "\n" for row in rows)
        return f"COPY {table.name} ({names}) FROM STDIN (FORMAT csv)", data

    def crowd(self):
        link = self.schema.crowded
        return (
            f"INSERT INTO {link.child.name} (id, {link.column}, v, flag, code)"
            f" SELECT n, {self.old_id(link.parent)}, n % 7, n % 2 = 0, n % 3"
            f" FROM generate_series({CROWD[0]}, {CROWD[-1]}) n ON CONFLICT DO NOTHING"
        )

    def _assignments(self, table, id):
        rng = self.rng
        choices = [("v", literal(self._amount()))] * 3 + [("v", "(r.v + 1) % 10")] * 2
        choices += [("flag", "r.flag IS NOT TRUE"), ("code", rng.randrange(4))]
        for link in table.links:
            choices += [(link.column, literal(self._parent(link, id)))] * 2 * (not link.stamped)
        choices += [(name, rng.randrange(20)) for name in table.targets[:2]]
        for name, value in table.limits.items():
            # A limit close to the present value is one that two writers can break together.
            tight = f"round({value}) + {rng.choice([-6, -2, 0, 0, 2, 6, 9])}"
            choices += [(name, "NULL"), *[(name, tight)] * 2 * self.first]
        chosen = dict(rng.sample(choices, rng.choice([1, 1, 2])))
        return ", ".join(f"{name} = {value}" for name, value in chosen.items())

    def update(self, table):
        id = self.old_id(table)
        return f"UPDATE {table.name} r SET {self._assignments(table, id)} WHERE id = {id}"

    def _some(self, table):
        """A condition that spares most of a crowd, which is slow to bring back."""
        if table.ups and self.rng.random() < 0.5:
            link = self.rng.choice(table.ups)
            condition = f"{link.column} = {self.old_id(link.parent)}"
        else:
            condition = f"id % 3 = {self.rng.randrange(3)}"
        return condition if self.rng.random() < 0.05 else f"{condition} AND id < {CROWD[8]}"

    def update_many(self, table):
        return f"UPDATE {table.name} r SET {self._assignments(table, 2)} WHERE {self._some(table)}"

    def update_all(self, table):
        return f"UPDATE {table.name} r SET v = (r.v + 1) % 10 WHERE id < {CROWD[8]}"

    def delete(self, table, id=None):
        return f"DELETE FROM {table.name} WHERE id = {id or self.old_id(table)}"

    def delete_many(self, table):
        return f"DELETE FROM {table.name} WHERE {self._some(table)}"

    def rekey(self, table, new=None):
        new = new or self.new_ids(table, 1)[0]
        return f"UPDATE {table.name} SET id = {new} WHERE id = {self.old_id(table)}"

    def reuse(self, table):
        """Two statements, after which a key belongs to another row."""
        id = self.old_id(table)
        again = self.insert(table, [id]) if self.rng.random() < 0.7 else self.rekey(table, id)
        return [self.delete(table, id), again]

    def upsert(self, table):
        ids = sorted({self.old_id(table), *self.new_ids(table, self.rng.randint(0, 2))})
        moved = [link.column for link in table.ups if not link.stamped and self.rng.random() < 0.3]
        listed = ", ".join(f"{name} = excluded.{name}" for name in ("v", *moved))
        return f"{self.insert(table, ids)} ON CONFLICT (id) DO UPDATE SET {listed}"

    def merge(self, table):
        (new,) = self.new_ids(table, 1)
        names, (row,) = self._rows(table, [new])
        ids = sorted({new, self.old_id(table), self.old_id(table)})
        return (
            f"MERGE INTO {table.name} r USING unnest(ARRAY{ids}) s(id) ON r.id = s.id"
            f" WHEN MATCHED AND r.v < 2 THEN DELETE"
            f" WHEN MATCHED THEN UPDATE SET v = {literal(self._amount())}"
            f" WHEN NOT MATCHED AND s.id = {new} THEN INSERT ({names}) VALUES {values(row)}"
        )

    def two_at_once(self, table, shape=BESIDE):
        near = [link.parent for link in table.ups if not link.stamped]
        near += [link.child for link in table.downs if not link.stamped]
        other = self.rng.choice([table, *near])
        return shape.format(self.single_row(other), self.single_row(table))

    def child_first(self, table, shape=BESIDE):
        """PostgreSQL runs the main statement before a WITH that it does not read."""
        links = [link for link in table.ups if not link.stamped]
        if not links:
            return self.insert(table)
        link = self.rng.choice(links)
        ids = self.new_ids(link.parent, 1)
        child = self.insert(table, self.new_ids(table, 1), **{link.column: ids[0]})
        return shape.format(f"{self.insert(link.parent, ids)} ON CONFLICT DO NOTHING", child)
