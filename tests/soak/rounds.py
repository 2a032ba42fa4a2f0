"""Random rounds: transactions, and the order in which their sessions take turns."""

from tests.soak.schemas import CROWD
from tests.soak.script import IMMEDIATE, PAUSE_AFTER_ROW, RELOAD, RESUME, Round, Step
from tests.soak.writes import BESIDE, NESTED, Writes

LEVELS = ["READ COMMITTED"] * 4 + ["REPEATABLE READ"] * 2 + ["SERIALIZABLE"]


class Rounds:
    def __init__(self, rng, schema, groups, features, length):
        self.rng, self.schema, self.groups, self.features = rng, schema, groups, features
        self.writes = Writes(rng, schema)
        # An upheaval makes every session plan its triggers anew, so a long trial has no more.
        self.upheavals = min(0.03, 6 / length)

    def next(self, keys):
        rng = self.rng
        self.writes.look_at(keys)
        tables = rng.choice(self.groups) if rng.random() < 0.75 else self.schema.tables
        crowded = self.schema.crowded
        if crowded and max(keys[crowded.child.name], default=0) < CROWD[0] and rng.random() < 0.03:
            return Round("alone", [Step(0, self.writes.crowd())])
        if rng.random() < self.upheavals:
            return self._upheaval(tables)
        makers = [self._alone, self._race, self._duel, self._ambush, self._straddle]
        return rng.choices(makers, [10, 5, 3, 2, 2])[0](tables)

    def _statements(self, session, tables):
        rng, writes, steps = self.rng, self.writes, []
        for _ in range(rng.choice([1, 1, 1, 1, 2, 3])):
            table, fate, writes.first = rng.choice(tables), rng.random(), not steps
            if fate < 0.08:
                steps += [Step(session, sql) for sql in writes.reuse(table)]
            elif fate < 0.11:
                sql, data = writes.copy(table)
                steps.append(Step(session, sql, data=data))
            else:
                steps.append(Step(session, writes.any(table), undone=fate < 0.15))
        if rng.random() < 0.03:
            steps.insert(rng.randint(0, len(steps)), Step(session, IMMEDIATE))
        return steps

    def _framed(self, session, steps, level=None):
        level = level or self.rng.choice(LEVELS)
        begin = "BEGIN" if level == LEVELS[0] else f"BEGIN ISOLATION LEVEL {level}; SELECT"
        end = "ROLLBACK" if self.rng.random() < 0.03 else "COMMIT"
        return [Step(session, begin), *steps, Step(session, end)]

    def _alone(self, tables):
        rng = self.rng
        steps = self._statements(rng.randrange(2), tables)
        if len(steps) > 1 or steps[0].undone or rng.random() < 0.3:
            steps = self._framed(steps[0].session, steps)
        joined = rng.random() < 0.7 and not any(step.data for step in steps)
        return Round("compared" if rng.random() < 0.1 else "alone", steps, joined)

    def _pause(self, step):
        """Has the step stop somewhere: in a trigger, or after it has written a row."""
        if self.schema.pauses:
            step.pause = self.rng.choice([1, 2, 2, 3, 3, 4, 5, 6, 7, 9])
        elif step.sql.startswith(("INSERT", "UPDATE", "DELETE", "WITH")):
            step.pause, step.sql = 1, step.sql + PAUSE_AFTER_ROW

    def _race(self, tables):
        rng, queues = self.rng, []
        for session in range(rng.choice([2, 2, 2, 3])):
            fate = rng.random()
            if fate < 0.05:
                block = "; ".join(self.writes.any(rng.choice(tables)) for _ in range(2))
                steps = [Step(session, f"DO $$BEGIN {block}; END$$")]
            else:
                steps = self._statements(session, tables)
                if fate < 0.45:
                    at = rng.randrange(len(steps))
                    self._pause(steps[at])
                    steps.insert(at + 1, Step(session, RESUME))
            queues.append(self._framed(session, steps))
        turns = [queue for queue in queues for _ in queue]
        rng.shuffle(turns)
        return Round("race", [queue.pop(0) for queue in turns])

    def _ambush(self, tables):
        """A lock stops one writer between reading a table and writing it, where no trigger runs.

        The lock's holder changes the table meanwhile.
        """
        rng, table = self.rng, self.rng.choice(tables)
        elsewhere = rng.choice([other for other in tables if other is not table] or tables)
        stopped = [Step(1, rng.choice([self.writes.update, self.writes.any])(elsewhere))]
        if rng.random() < 0.3:
            stopped = self._framed(1, stopped)
        meanwhile = self._statements(0, [table])
        if rng.random() < 0.5:
            meanwhile = [Step(0, sql) for sql in self.writes.reuse(table)]
        lock = Step(0, f"LOCK {table.name} IN SHARE MODE")
        return Round("race", self._framed(0, [lock, *stopped, *meanwhile]))

    def _straddle(self, tables):
        """One statement writes two rows, and another writer commits between their triggers, if the
        second of those has to wait for it."""
        rng, writes, table = self.rng, self.writes, self.rng.choice([tables[0], *tables])
        make = rng.choice([writes.child_first, writes.two_at_once])
        both = Step(1, make(table, rng.choice([BESIDE, NESTED, NESTED])))
        other = Step(0, writes.update_all(rng.choice([tables[-1], *tables])))
        return Round("race", self._framed(0, [other, both], LEVELS[0]))

    def _duel(self, tables):
        """The first is held up by a pause, or by a third writer's locks, while the second runs."""
        one, other, third = (
            Step(session, self.writes.single_row(self.rng.choice(tables))) for session in range(3)
        )
        if self.rng.random() < 0.2:
            return Round("duel", [Step(2, "BEGIN"), third, one, other, Step(2, "COMMIT")])
        self._pause(one)
        return Round("duel", [one, other, Step(0, RESUME)])

    def _upheaval(self, tables):
        """One writer's snapshot is older than another's write, and than a change to a table."""
        rng, name = self.rng, self.rng.choice(tables).name
        changes = [f"TRUNCATE {name} CASCADE"]
        if "rewrites" in self.features:
            changes += [f"ALTER TABLE {name} ALTER note TYPE text USING note || ''"] * 2
        if "reloads" in self.features:
            changes += [RELOAD] * 2
        change = Step(2, rng.choice(changes))
        if change.sql.startswith("TRUNCATE") and rng.random() < 0.5:
            return Round("compared", [change])
        begin, *late = self._framed(0, self._statements(0, tables), rng.choice(LEVELS[3:]))
        early = self._framed(1, self._statements(1, tables))
        rest = [change, *late] if rng.random() < 0.7 else [*late[:-1], change, late[-1]]
        return Round("race", [begin, *early, *rest])
