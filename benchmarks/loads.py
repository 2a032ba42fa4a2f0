"""How long it takes to load and to change rules, among few and many, and to upgrade tenants."""

import statistics
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace

import srml_pg
from benchmarks.figures import Rows, duration
from benchmarks.sides import COMPILED, EXTENSION, Run, Side, seconds_of
from benchmarks.workloads import rule_file
from srml_pg.client.installation import install, installation
from srml_pg.client.resources import this_release

_CHANGES = {
    "`add_rule`": "SELECT srml.add_rule('bench', 'cap', 'parent_0', assert => 'total < 1000')",
    "Adding a column": "ALTER TABLE child_0 ADD COLUMN note text",
}

_LOCKED = """
SELECT count(DISTINCT c.oid) FROM pg_locks l JOIN pg_class c ON c.oid = l.relation
WHERE l.pid = pg_backend_pid() AND c.relnamespace = 'public'::regnamespace AND c.relkind = 'r'
  AND l.mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')"""


def tables(count: int) -> str:
    return "".join(
        f"""CREATE TABLE parent_{n} (id int PRIMARY KEY, total numeric NOT NULL DEFAULT 0);
        CREATE TABLE child_{n} (
            id int PRIMARY KEY, parent_id int REFERENCES parent_{n}, amount numeric);
        CREATE INDEX ON child_{n} (parent_id);"""
        for n in range(count)
    )


def rules(count: int) -> str:
    rule = '<rule id="total_{0}" target="total" value="sum(child_{0}/amount)" mode="correct"/>'
    return rule_file(**{f"parent_{n}": rule.format(n) for n in range(count)})


def _require_enforced(side: Side, count: int) -> None:
    for n in {0, count - 1}:
        side.conn.execute(f"INSERT INTO parent_{n} VALUES (1)")
        side.conn.execute(f"INSERT INTO child_{n} VALUES (1, 1, 5)")
        if side.value(f"SELECT total FROM parent_{n}") != 5:
            raise AssertionError(f"{side.name} does not keep the total of parent_{n}")


def loads(run: Run) -> Rows:
    many = run.size(100)
    counts = (max(2, many // 10), many)
    seconds, locked = defaultdict(list), {}
    for count in counts * min(run.rounds, 3):
        for form, name in ((EXTENSION, "Loading them all"), (COMPILED, "Compiling and running")):
            side = Side(run.server, form, tables(count), None)
            seconds[name, count].append(seconds_of(lambda s=side, c=count: s.enforce(rules(c))))
            for change, sql in _CHANGES.items() if form == EXTENSION else ():
                # On a new connection, as a migration would be, which has nothing cached.
                with side.connect() as conn, conn.transaction():
                    seconds[change, count].append(seconds_of(lambda c=conn, s=sql: c.execute(s)))
                    (locked[change],) = conn.execute(_LOCKED).fetchone()
            _require_enforced(side, count)
            side.conn.close()
    yield ["Sum rules", *(f"Among {count}" for count in counts), "Ratio", "Tables locked"]
    for name in dict.fromkeys(name for name, _ in seconds):
        few, all = (statistics.median(seconds[name, count]) for count in counts)
        yield [name, duration(few), duration(all), f"{all / few:.1f}", str(locked.get(name, ""))]


def tenants(run: Run) -> Rows:
    count, side = run.size(200), Side(run.server, EXTENSION, "SELECT", None)
    for n in range(count):
        side.conn.execute(f"CREATE SCHEMA tenant_{n}; SET search_path = tenant_{n}; {tables(1)}")
        srml_pg.load(side.conn, f"tenant_{n}", rules(1))
    ours = this_release()
    # Any other text is another build, for which every tenant's objects are generated again.
    other = replace(ours, sql={name: f"{sql}\n" for name, sql in ours.sql.items()})
    # It exits with an error if it finds drift, or another build than its own.
    status = [sys.executable, "-m", "srml_pg", "status", "--dsn", run.server.dsn(side.database)]
    seconds = defaultdict(list)
    for _ in range(min(run.rounds, 3)):
        seconds["`srml-pg status`"].append(
            seconds_of(lambda: subprocess.run(status, check=True, stdout=subprocess.DEVNULL))
        )
        for name, release in (
            ("An upgrade", other),
            ("An upgrade", ours),
            ("Installing the same build again", ours),
        ):
            with side.connect() as conn:
                seconds[name].append(seconds_of(lambda c=conn, r=release: install(c, release=r)))
                if installation(conn).build != release.build:
                    raise AssertionError(f"{name} left another build in place")
    for n in {0, count - 1}:
        side.conn.execute(f"SET search_path = tenant_{n}")
        _require_enforced(side, 1)
    yield [f"{count} tenants", "Time", "Per tenant"]
    for name, times in seconds.items():
        yield [name, duration(median := statistics.median(times)), duration(median / count)]
