"""Each way of enforcing the rules in a database of its own, and timing them in turns."""

import itertools
import re
import statistics
import subprocess
import time
from collections.abc import Callable

import srml_pg
from srml_pg.client.compiled import compile_script
from srml_pg.client.throwaway import Server
from srml_pg.rules.reader import read_definition

NO_RULES, CHECK = "no rules", "CHECK"
ROW_TRIGGER, STATEMENT_TRIGGER = "row trigger", "statement trigger"
EXTENSION, COMPILED = "extension", "compiled"

_numbers = itertools.count()


class Side:
    def __init__(self, server: Server, name: str, tables: str, enforcement: str) -> None:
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
            srml_pg.load(self.conn, "bench", enforcement)
        elif name == COMPILED:
            self.conn.execute(compile_script(self.conn, "bench", read_definition(enforcement)))
        else:
            self.conn.execute(enforcement)

    def connect(self):
        return self.server.connect(self.database)

    def timed(self, sql: str) -> float:
        start = time.perf_counter()
        self.conn.execute(sql)
        return time.perf_counter() - start

    def pgbench(self, script: str, clients: int, statements: int) -> float:
        """Seconds for `statements` prepared one-statement transactions, less connecting."""
        options = ["-n", "-M", "prepared", "--random-seed=1", "-f", "-", "-c", str(clients)]
        command = [self.server.bin_dir / "pgbench", *options, "-t", str(statements // clients)]
        command.append(self.server.dsn(self.database))
        output = subprocess.run(command, input=script, capture_output=True, text=True, check=True)
        return statements / float(re.search(r"tps = ([\d.]+)", output.stdout)[1])


def in_turns(
    sides: list[Side], rounds: int, prepare: str, work: Callable[[Side], float], result: str
) -> dict[str, float]:
    """The median seconds of each side. Every side that enforces must leave the same `result`."""
    seconds: dict[str, list[float]] = {side.name: [] for side in sides}
    for number in range(rounds):
        results = set()
        for side in sides[number % len(sides) :] + sides[: number % len(sides)]:
            side.conn.execute(prepare)
            side.conn.execute("CHECKPOINT")
            seconds[side.name].append(work(side))
            if side.name != NO_RULES:
                results.add(side.conn.execute(result).fetchone())
        if len(results) != 1:
            raise AssertionError(f"the sides disagree: {results}")
    return {name: statistics.median(times) for name, times in seconds.items()}
