"""A compiled total on Citus, beside a hand-written delta trigger on the same cluster.

CITUS_BIN=DIRECTORY python -m benchmarks.citus
"""

import os
import random
import statistics
from contextlib import suppress
from pathlib import Path

from benchmarks.sides import SETTINGS, seconds_of
from benchmarks.workloads import INVOICE_RULES
from srml_pg.client.compiled import compile_script
from srml_pg.rules.reader import read_definition
from tests.citus.cluster import throwaway_cluster

TENANTS, INVOICES, STATEMENTS, ROUNDS = 500, 10, 3000, 5

TABLES = [
    """CREATE TABLE invoice (
        tenant int, id int, total numeric(14, 2) NOT NULL DEFAULT 0, PRIMARY KEY (tenant, id))""",
    """CREATE TABLE line (
        tenant int, id bigserial, invoice_id int NOT NULL, qty int NOT NULL,
        price numeric(10, 2) NOT NULL,
        PRIMARY KEY (tenant, id), FOREIGN KEY (tenant, invoice_id) REFERENCES invoice)""",
    "CREATE INDEX ON line (tenant, invoice_id)",
    "SELECT create_distributed_table('invoice', 'tenant', colocate_with => 'none')",
    "SELECT create_distributed_table('line', 'tenant', colocate_with => 'invoice')",
    f"""INSERT INTO invoice SELECT t, i
        FROM generate_series(1, {TENANTS}) t, generate_series(1, {INVOICES}) i""",
]

DELTA_TRIGGER = [
    """CREATE FUNCTION add_line() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
        UPDATE delta.invoice SET total = total + NEW.qty * NEW.price
        WHERE tenant = NEW.tenant AND id = NEW.invoice_id;
        RETURN NULL;
    END $$""",
    "SET citus.enable_unsafe_triggers = on",
    "CREATE TRIGGER add_line AFTER INSERT ON line FOR EACH ROW EXECUTE FUNCTION delta.add_line()",
]

INSERT = "INSERT INTO line (tenant, invoice_id, qty, price)"


def singly(conn):
    chance = random.Random(1)
    for _ in range(STATEMENTS):
        keys = chance.randint(1, TENANTS), chance.randint(1, INVOICES)
        conn.execute(f"{INSERT} VALUES (%s::int, %s::int, 2, 9.99)", keys, prepare=True)


def in_bulk(conn):
    conn.execute(
        f"{INSERT} SELECT 1 + n % {TENANTS}, 1 + n / {TENANTS} % {INVOICES}, 1 + n % 5, 0.99"
        f" FROM generate_series(1, {10 * TENANTS * INVOICES}) n"
    )


def cpu_seconds(cluster):
    """Of all the servers' processes, those that have ended included. Needs Linux."""
    servers = (cluster.coordinator, *cluster.workers)
    mains = {(s.directory / "data" / "postmaster.pid").read_text().split()[0] for s in servers}
    ticks = 0
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            fields = (process / "stat").read_text().rpartition(")")[2].split()
            if mains & {process.name, fields[1]}:
                ticks += sum(map(int, fields[11:15]))
    return ticks / os.sysconf("SC_CLK_TCK")


def side(cluster, schema):
    conn = cluster.coordinator.connect()
    conn.execute(f"CREATE SCHEMA {schema}; SET search_path = {schema}")
    for statement in TABLES + DELTA_TRIGGER * (schema == "delta"):
        conn.execute(statement)
    if schema == "compiled":
        conn.execute(compile_script(conn, "bench", read_definition(INVOICE_RULES)))
    return conn


def main():
    with throwaway_cluster(SETTINGS | {"citus.shard_count": "32"}) as cluster:
        sides = {name: side(cluster, name) for name in ("delta", "compiled")}
        print("| Lines | Delta trigger, CPU | Compiled, CPU | Ratio | Ratio of elapsed time |")
        print("|---|---|---|---|---|")
        for label, work in (
            (f"{STATEMENTS:,}, one a statement", singly),
            (f"{10 * TENANTS * INVOICES:,} in one statement", in_bulk),
        ):
            cpu, elapsed = ({name: [] for name in sides} for _ in range(2))
            for number in range(ROUNDS):
                for name, conn in list(sides.items())[:: 1 if number % 2 else -1]:
                    before = cpu_seconds(cluster)
                    elapsed[name].append(seconds_of(lambda: work(conn)))  # noqa: B023
                    cpu[name].append(cpu_seconds(cluster) - before)
                check = "SELECT sum(total), sum(total * id * tenant) FROM invoice"
                assert len({conn.execute(check).fetchone() for conn in sides.values()}) == 1
            (by_hand, ours), (waited, we_waited) = (
                map(statistics.median, times.values()) for times in (cpu, elapsed)
            )
            ratios = f"{ours / by_hand:.2f} | {we_waited / waited:.2f}"
            print(f"| {label} | {by_hand:.2f} s | {ours:.2f} s | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
