"""Each way of enforcing the rules in a database of its own, and timing them in turns."""

import itertools
import re
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import srml_pg
from srml_pg.client.compiled import compile_script
from srml_pg.client.throwaway import Server
from srml_pg.rules.reader import read_definition

NO_RULES, CHECK = "No rules", "`CHECK`"
ROW_TRIGGER, STATEMENT_TRIGGER, DELTA_TRIGGER = "Row trigger", "Statement trigger", "Delta trigger"
EXTENSION, COMPILED = "Extension", "Compiled"
FORMS = (EXTENSION, COMPILED)

# No checkpoint or vacuum may fall into one side's turn.
SETTINGS = {"max_wal_size": "8GB", "checkpoint_timeout": "1h", "autovacuum": "off"}

_numbers = itertools.count()


@dataclass(frozen=True)
class Run:
    """Where to measure, and how much."""

    server: Server
    rounds: int
    scale: float

    def size(self, full: int) -> int:
        return max(4, round(full * self.scale))

    def sides(self, tables: str, rules: str, peers: dict[str, str]) -> list["Side"]:
        """The hand-written `peers`, and both forms of `rules`."""
        enforcements = peers | dict.fromkeys(FORMS, rules)
        return [Side(self.server, name, tables, text) for name, text in enforcements.items()]


class Side:
    def __init__(self, server: Server, name: str, tables: str, enforcement: str | None) -> None:
        """`enforcement` is a rule file for srml-pg's two forms, and SQL for the others."""
        self.name = name
        self.server = server
        self.database = f"side_{next(_numbers)}"
        with server.connect() as admin:
            admin.execute(f"CREATE DATABASE {self.database}")
        self.conn = self.connect()
        self.conn.execute(tables)
        if name == EXTENSION:
            srml_pg.install(self.conn)
        if enforcement:
            self.enforce(enforcement)

    def enforce(self, enforcement: str) -> None:
        if self.name == EXTENSION:
            srml_pg.load(self.conn, "bench", enforcement)
        elif self.name == COMPILED:
            self.conn.execute(compile_script(self.conn, "bench", read_definition(enforcement)))
        else:
            self.conn.execute(enforcement)

    def connect(self):
        return self.server.connect(self.database)

    def value(self, sql: str):
        return self.conn.execute(sql).fetchone()[0]

    def timed(self, sql: str) -> float:
        return seconds_of(lambda: self.conn.execute(sql))

    def pgbench(self, script: str, clients: int, statements: int) -> float:
        """Seconds for `statements` prepared one-statement transactions, less connecting."""
        output = self._pgbench(script, "-c", clients, "-t", statements // clients)
        return statements / float(re.search(r"tps = ([\d.]+)", output)[1])

    def latencies(self, script: str, times: int, **variables: int) -> list[float]:
        """The mean seconds of each SQL statement of a script that one client runs many times."""
        output = self._pgbench(
            script, "-r", "-t", times, *(f"-D{k}={v}" for k, v in variables.items())
        )
        return [float(ms) / 1000 for ms in re.findall(r"(?m)^ +([\d.]+) +\d+ +[A-Z]", output)]

    def _pgbench(self, script: str, *options: object) -> str:
        command = [self.server.bin_dir / "pgbench", "-n", "-M", "prepared", "--random-seed=1"]
        command += ["-f", "-", *map(str, options), self.server.dsn(self.database)]
        done = subprocess.run(command, input=script, capture_output=True, text=True)
        if done.returncode:
            raise AssertionError(f"pgbench failed for {self.name}: {done.stderr}")
        return done.stdout


def seconds_of(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def turns(sides: list[Side], rounds: int, result: str) -> Iterator[Side]:
    """Each side once a round. Every side that enforces must end a round with the same `result`."""
    for number in range(rounds):
        results = {}
        for side in sides[number % len(sides) :] + sides[: number % len(sides)]:
            yield side
            if side.name != NO_RULES:
                results[side.name] = side.conn.execute(result).fetchone()
        if len(set(results.values())) != 1:
            raise AssertionError(f"the sides disagree: {results}")


def in_turns(
    sides: list[Side], rounds: int, prepare: str, work: Callable[[Side], float], result: str
) -> dict[str, float]:
    """The median seconds of each side."""
    seconds: dict[str, list[float]] = {side.name: [] for side in sides}
    for side in turns(sides, rounds, result):
        side.conn.execute(prepare)
        side.conn.execute("CHECKPOINT")
        seconds[side.name].append(work(side))
    return {name: statistics.median(times) for name, times in seconds.items()}
