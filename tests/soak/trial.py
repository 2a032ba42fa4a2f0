"""A script's database, which plays rounds and says what went wrong in each."""

import json
import re
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

from tests.soak import oracle
from tests.soak.peer import Peer
from tests.soak.script import RELOAD, Step
from tests.soak.sessions import PAUSE, Conductor, Failure, Session

# What racing writers can get from PostgreSQL itself, or from a rule that is rightly applied.
_RACE_ENDS = {"21000", "23503", "23505", "23514", "27000", "40001", "40P01"}

DEADLOCKS = (
    "deadlock between single-row statements that only insert or change values",
    "deadlock between single-row statements that delete or change a key",
)
"""Deadlocks that the peer does not have. They are counted and shown, but fail no run, since the
product is known to have some."""

EXCUSED = "deadlocks that the peer has too"

_CHANGES_A_KEY = re.compile(r"DELETE|(SET|,) (\w+_)?id = ")


@dataclass
class Finding:
    kind: str
    detail: str
    fatal: bool = False
    """Whether the trial cannot go on."""


class NotLoaded(Exception):
    """The product refused the rules, or failed on them."""


@contextmanager
def start_trial(product, script):
    with product.database(script.form) as (admin, owner):
        sessions = [Session(dsn) for dsn in [admin] * 3 + [owner] * 3]
        try:
            yield Trial(script, sessions, lambda: product.loader(script, owner))
        finally:
            for session in sessions:
                session.conn.finish()


class Trial:
    def __init__(self, script, sessions, loader):
        self.script, self.counts = script, Counter()
        self._control, twin, self._copier, *self._writers = sessions
        self._conductor = Conductor(self._control, self._writers)
        self._control.run(PAUSE)
        self._twin = oracle.Twin(twin, self._copier, script)
        owner = self._writers[0]
        owner.run(";".join(script.ddl))
        self._fill(self._copier, owner)
        try:
            self._load = loader()
            owner.run(self._load)
        except Exception as error:
            raise NotLoaded(repr(error)) from error

    def _fill(self, copier, owner):
        """The user's triggers must not fire, and yet the keys must hold."""
        tables = self.script.columns
        switch = ";".join(f"ALTER TABLE {table} {{0}} TRIGGER USER" for table in tables)
        owner.run(";".join([switch.format("DISABLE"), *self.script.inserts()]))
        owner.run(switch.format("ENABLE"))
        copier.run(f"DO $$BEGIN {oracle.corrections(self.script)} END$$")
        self._control.run(f"PREPARE inspection AS {oracle.inspection(self.script)}")
        if broken := self._inspect():
            raise Failure("23514", f"the first rows break {broken}")

    def _inspect(self):
        broken, keys = self._control.run("EXECUTE inspection")
        self.keys = {
            table: {int(id): parents for id, parents in (found or {}).items()}
            for table, found in zip(self.script.columns, json.loads(keys), strict=True)
        }
        return broken

    def rows(self):
        found = self._control.run(oracle.contents(self.script))
        return dict(zip(self.script.columns, map(json.loads, found), strict=True))

    @cached_property
    def peer(self):
        """It is built only when first needed."""
        return Peer(self.script, self._conductor, self._copier)

    def vacuum(self):
        (tables,) = self._control.run("""SELECT string_agg(oid::regclass::text, ', ') FROM pg_class
                                         WHERE relkind = 'r' AND oid >= 16384""")
        self._control.run(f"VACUUM {tables}")

    def play(self, round):
        """The Finding of one round, if it has one."""
        foretold = self._twin.foretell(round.steps) if round.kind == "compared" else None
        steps = [replace(s, sql=self._load) if s.sql == RELOAD else s for s in round.steps]
        if round.joined:
            steps = [Step(steps[0].session, "; ".join(step.text for step in steps))]
        self._before_duel = None
        try:
            ends = self._conductor.play(steps, lambda: self._keep_rows(round))
        except TimeoutError as error:
            return Finding("hang", str(error), fatal=True)
        self._count(round, ends)
        if None in ends.values() and (broken := self._inspect()):
            return Finding("broken data", broken[:1000], fatal=True)
        if round.kind in ("race", "duel"):
            return self._judge_race(round, [failure for failure in ends.values() if failure])
        (failure,) = ends.values()
        if failure and not foretold:
            foretold = self._twin.foretell(round.steps)
        # Without rules too, it depends on the order of the stored rows whether a MERGE may change a
        # row and delete its parent. The twin has another order.
        states = {getattr(end, "sqlstate", None) for end in (failure, foretold and foretold[0])}
        if "23503" in states and any("MERGE" in step.sql for step in steps):
            return None
        return foretold and self._judge_alone(failure, *foretold)

    def _keep_rows(self, round):
        """A duel can deadlock only if two still run at its last step, and so have not committed."""
        if round.kind != "duel":
            return
        running = {n for n, writer in enumerate(self._writers) if writer.step}
        if len(running | {round.steps[-1].session}) > 1:
            self._before_duel = self._control.run(oracle.contents(self.script))
            self.counts["duels whose rows were kept"] += 1

    def _excused(self, round, failure):
        if not self._before_duel:
            return False
        rows = dict(zip(self.script.columns, map(json.loads, self._before_duel), strict=True))
        pids = {int(pid) for pid in re.findall(r"blocked by process (\d+)", failure.detail)}
        caught = [n for n, writer in enumerate(self._writers) if writer.conn.backend_pid in pids]
        excused = self.peer.deadlocks(rows, round, caught)
        self.counts[EXCUSED] += excused
        for session in self._writers:
            session.pauses = session.waits = 0
        return excused

    def _count(self, round, ends):
        self.counts["transactions"] += len(ends)
        self.counts["duels"] += round.kind == "duel"
        for failure in ends.values():
            end = "refused" if failure and failure.by_a_rule else failure and failure.sqlstate
            self.counts[end or "ended well"] += 1
        for session in self._writers:
            self.counts["pauses"] += session.pauses
            self.counts["lock waits"] += session.waits
            session.pauses = session.waits = 0

    def _judge_race(self, round, failures):
        for failure in failures:
            if failure.sqlstate not in _RACE_ENDS:
                return Finding(f"unexpected {failure.sqlstate}", failure.message)
            if (
                round.kind == "duel"
                and failure.sqlstate == "40P01"
                and not self._excused(round, failure)
            ):
                keyed = any(_CHANGES_A_KEY.search(step.sql) for step in round.steps)
                return Finding(DEADLOCKS[keyed], failure.message)
            # PostgreSQL itself gives this one when a row has moved to another partition.
            moved = "another partition" in failure.message
            if round.kind == "duel" and failure.sqlstate == "40001" and not moved:
                return Finding("40001 at READ COMMITTED", failure.message)
        return None

    def _judge_alone(self, failure, expected, nested):
        self.counts["tried on the twin"] += 1
        if isinstance(expected, Failure):
            if expected.sqlstate not in _RACE_ENDS:
                return Finding(f"the twin failed with {expected.sqlstate}", expected.message)
            return None if failure else Finding("missed refusal", str(expected))
        if failure:
            excused = nested and failure.by_a_rule
            return (
                None if excused else Finding(f"false refusal {failure.sqlstate}", failure.message)
            )
        for (table, found), rows in zip(
            self.rows().items(), map(json.loads, expected), strict=True
        ):
            if found != rows:
                extra, missing = (
                    [r for r in a if r not in b] for a, b in [(found, rows), (rows, found)]
                )
                return Finding(
                    "wrong rows", f"{table} has {extra[:3]} and should have {missing[:3]}"
                )
        return None
