"""A balance that is kept equal to a sum, against a trigger that adds each row's difference."""

import statistics
from pathlib import Path

import psycopg

from benchmarks import chart
from benchmarks.figures import Rows, duration, relative
from benchmarks.resources import peak_memory
from benchmarks.sides import (
    COMPILED,
    DELTA_TRIGGER,
    FORMS,
    ROW_TRIGGER,
    SETTINGS,
    Run,
    Side,
    in_turns,
    seconds_of,
    turns,
)
from benchmarks.workloads import rule_file
from srml_pg.client.throwaway import throwaway_server

_COLUMNS = (DELTA_TRIGGER, *FORMS)
_GUARDED = "The same, guarded"
_UNGUARDED = "Compiled, unguarded"

_BALANCE = '<rule id="balance" target="balance" value="sum(entry/amount)" mode="correct"/>'
_BALANCES = "SELECT sum(balance), sum(balance * id) FROM account"
_WRONG = """SELECT count(*) FROM account a
WHERE balance <> (SELECT sum(amount) FROM entry WHERE account_id = a.id)"""

_SUMS_AGAIN = """
CREATE FUNCTION sum_again() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    PERFORM FROM account WHERE id IN (OLD.account_id, NEW.account_id) ORDER BY id FOR NO KEY UPDATE;
    UPDATE account a
    SET balance = (SELECT coalesce(sum(amount), 0) FROM entry WHERE account_id = a.id)
    WHERE id IN (OLD.account_id, NEW.account_id);
    RETURN NULL;
END $$;
CREATE TRIGGER sum_again AFTER INSERT OR UPDATE OR DELETE ON entry
FOR EACH ROW EXECUTE FUNCTION sum_again()"""

_WRITES = """INSERT INTO entry VALUES (:newest, :size, :amount);
UPDATE entry SET amount = amount + 7 WHERE id = :newest;
DELETE FROM entry WHERE id = :oldest;"""

# The oldest entry goes as a new one comes, so the account keeps its size. pgbench times the two
# branches apart, which leaves out a connection's first cycles, while it compiles and plans.
_CYCLE = f"""\\set oldest :oldest + 1
\\set newest :oldest + :size
\\set amount random(1, 1000)
\\if :oldest <= :warm
{_WRITES}
\\else
{_WRITES}
\\endif"""


def delta_trigger(child: str, amount: str, *parents: tuple[str, str, str, str]) -> str:
    """One UPDATE for each parent, given as its table, total, key and the child's column."""

    def add(row: str, difference: str) -> str:
        return " ".join(
            f"UPDATE {table} SET {total} = {total} {difference} WHERE {key} = {row}.{link};"
            for table, total, key, link in parents
        )

    gains, loses = add("NEW", f"+ NEW.{amount}"), add("OLD", f"- OLD.{amount}")
    stays = " AND ".join(f"NEW.{link} = OLD.{link}" for *_, link in parents)
    return f"""
        CREATE FUNCTION add_difference() RETURNS trigger LANGUAGE plpgsql AS $$
        BEGIN
            IF TG_OP = 'INSERT' THEN {gains}
            ELSIF TG_OP = 'DELETE' THEN {loses}
            ELSIF {stays} THEN {add("NEW", f"+ NEW.{amount} - OLD.{amount}")}
            ELSE {loses} {gains}
            END IF;
            RETURN NULL;
        END $$;
        CREATE TRIGGER add_difference AFTER INSERT OR UPDATE OR DELETE ON {child}
        FOR EACH ROW EXECUTE FUNCTION add_difference()"""


def guarded_inserts(child: str, amount: str, *parents: tuple[str, str, str, str]) -> str:
    """The least that also refuses a direct UPDATE of a total, written for inserts alone: a copy of
    each total that only the owner can write, and a row trigger that compares the parent with it."""
    definer = "LANGUAGE plpgsql SECURITY DEFINER SET search_path = public, pg_temp"
    guards = steps = ""
    for table, total, key, link in parents:
        guards += f"""
            CREATE UNLOGGED TABLE {table}_kept AS SELECT {key}, {total} FROM {table};
            ALTER TABLE {table}_kept ADD PRIMARY KEY ({key});
            CREATE FUNCTION {table}_guard() RETURNS trigger {definer} AS $$
            BEGIN
                PERFORM FROM {table}_kept WHERE {key} = NEW.{key} AND {total} = NEW.{total};
                IF NOT FOUND THEN RAISE check_violation; END IF;
                RETURN NULL;
            END $$;
            CREATE TRIGGER guard AFTER UPDATE ON {table}
            FOR EACH ROW EXECUTE FUNCTION {table}_guard();"""
        steps += f"""
            PERFORM FROM {table} WHERE {key} = NEW.{link} FOR NO KEY UPDATE;
            UPDATE {table}_kept SET {total} = {total} + NEW.{amount} WHERE {key} = NEW.{link};
            UPDATE {table} SET {total} = {total} + NEW.{amount} WHERE {key} = NEW.{link};"""
    return f"""{guards}
        CREATE FUNCTION add_row() RETURNS trigger {definer} AS $$
        BEGIN {steps} RETURN NULL; END $$;
        CREATE TRIGGER add_row AFTER INSERT ON {child} FOR EACH ROW EXECUTE FUNCTION add_row()"""


_DELTA = delta_trigger("entry", "amount", ("account", "balance", "id", "account_id"))


def ledger(sizes: list[int]) -> str:
    """An account for each size, with that many entries and that number, among 1,000 small ones."""
    return f"""
        CREATE TABLE account (id integer PRIMARY KEY, balance numeric(14, 2) NOT NULL DEFAULT 0);
        CREATE TABLE entry (id bigint, account_id integer NOT NULL, amount numeric(10, 2) NOT NULL);
        INSERT INTO entry SELECT size * 10000000::bigint + n, size, 1 + n % 100
        FROM unnest(ARRAY{sizes}) AS size, generate_series(1, size) AS n;
        INSERT INTO entry SELECT n, -1 - n % 1000, 1 FROM generate_series(1, 10000) AS n;
        INSERT INTO account SELECT account_id, sum(amount) FROM entry GROUP BY 1;
        ALTER TABLE entry ADD PRIMARY KEY (id), ADD FOREIGN KEY (account_id) REFERENCES account;
        CREATE INDEX ON entry (account_id);
        ANALYZE"""


def _ledgers(run: Run, sizes: list[int], **peers: str) -> list[Side]:
    rules = rule_file(account=_BALANCE)
    return _vacuumed(run.sides(ledger(sizes), rules, {DELTA_TRIGGER: _DELTA, **peers}))


def _vacuumed(sides: list[Side]) -> list[Side]:
    for side in sides:
        side.conn.execute("VACUUM")
    return sides


def _cycles(sides: list[Side], rounds: int, size: int, times: int) -> list[dict[str, float]]:
    """Each side's seconds for an insert, for an update and for a delete."""

    def cycle(side: Side, times: int) -> list[float]:
        oldest = side.value(f"SELECT min(id) - 1 FROM entry WHERE id > {size}0000000")
        early = min(times, 10)
        found = side.latencies(_CYCLE, early + times, oldest=oldest, warm=oldest + early, size=size)
        return found[3:]

    samples = {side.name: [] for side in sides}
    for side in turns(sides, rounds, _BALANCES):
        samples[side.name].append(cycle(side, times))
    return [
        {name: statistics.median(each[n] for each in found) for name, found in samples.items()}
        for n in range(3)
    ]


def children(run: Run, picture: Path | None = None) -> Rows:
    sizes = [10**power for power in range(1, 7) if 10**power <= run.size(1_000_000)]
    sides = _ledgers(run, sizes, **{ROW_TRIGGER: _SUMS_AGAIN})
    summing = next(side for side in sides if side.name == ROW_TRIGGER)
    flat, inserts = [side for side in sides if side is not summing], {}
    events = ("Insert", "Update", "Delete")
    yield ["Children", *(c for event in events for c in (f"{event}: delta trigger", *FORMS))]
    for size in sizes:
        found = _cycles(flat, run.rounds, size, run.size(1000))
        yield [f"{size:,}", *(c for each in found for c in relative("", each, _COLUMNS)[1:])]
        if picture:
            few = max(2, min(1000, 1_000_000 // size))
            inserts[size] = found[0] | _cycles([summing], 1, size, few)[0]
    if any(side.value(_WRONG) for side in sides):
        raise AssertionError("a balance is not the sum of its entries")
    if picture:
        picture.write_text(chart.svg(inserts))


def transaction(run: Run) -> Rows:
    size, count = 1000, run.size(10_000)
    sides = _ledgers(run, [size])
    insert = f"INSERT INTO entry VALUES (-{{}}, {size}, 9.99)"

    def from_client(side: Side) -> None:
        with side.conn.transaction():
            for n in range(1, count + 1):
                side.conn.execute(insert.format("%s::bigint"), [n], prepare=True)

    loop = f"DO $$ BEGIN FOR n IN 1..{count} LOOP {insert.format('n')}; END LOOP; END $$"
    yield [f"{count:,} inserts in one transaction", *_COLUMNS]
    for name, work in (
        ("Sent by a client", lambda side: seconds_of(lambda: from_client(side))),
        ("In a `DO` loop", lambda side: side.timed(loop)),
    ):
        samples = {side.name: [] for side in sides}
        for side in turns(sides, min(run.rounds, 3), _BALANCES):
            side.conn.execute("DELETE FROM entry WHERE id < 0")
            side.conn.execute("VACUUM")
            samples[side.name].append(work(side))
        yield relative(name, {n: statistics.median(s) for n, s in samples.items()}, _COLUMNS)


_BRANCHES = 4
_PGBENCH_PARENTS = (("accounts", "a", 100_000), ("tellers", "t", 10), ("branches", "b", 1))
"""Each table, its columns' initial, and its rows for each branch."""


def _pgbench_sides(run: Run) -> tuple[list[Side], str]:
    """pgbench's tables at scale 4, with foreign keys and their indexes; and the script."""
    counts = {c: _BRANCHES * (run.size(n) if c == "a" else n) for _, c, n in _PGBENCH_PARENTS}
    tables = f"""
        CREATE TABLE pgbench_history (
            tid int, bid int, aid int, delta int, mtime timestamp, filler char(22));
        INSERT INTO pgbench_history SELECT 1 + n % {counts["t"]}, 1 + n % {counts["b"]},
            1 + n * 7 % {counts["a"]}, n % 10001 - 5000
        FROM generate_series(1, {run.size(200_000)}) AS n;"""
    rules, parents, script = {}, [], "\\set delta random(-5000, 5000)\n"
    for name, c, _ in _PGBENCH_PARENTS:
        table, key, total = f"pgbench_{name}", f"{c}id", f"{c}balance"
        tables += f"""
            CREATE TABLE {table} ({key} int, {total} int, filler char(84) DEFAULT '');
            INSERT INTO {table} SELECT {key}, coalesce(sum(delta), 0)
            FROM generate_series(1, {counts[c]}) AS {key} LEFT JOIN pgbench_history USING ({key})
            GROUP BY 1 ORDER BY 1;
            ALTER TABLE {table} ADD PRIMARY KEY ({key});
            ALTER TABLE pgbench_history ADD FOREIGN KEY ({key}) REFERENCES {table};
            CREATE INDEX ON pgbench_history ({key});"""
        rules[table] = (
            f'<rule id="{total}" target="{total}" value="sum(pgbench_history/delta)"'
            ' mode="correct"/>'
        )
        parents.append((table, total, key, key))
        script += f"\\set {key} random(1, {counts[c]})\n"
    script += "INSERT INTO pgbench_history VALUES (:tid, :bid, :aid, :delta, CURRENT_TIMESTAMP);"
    peers = {
        DELTA_TRIGGER: delta_trigger("pgbench_history", "delta", *parents),
        _GUARDED: guarded_inserts("pgbench_history", "delta", *parents),
    }
    tables += " ANALYZE"
    unguarded = Side(run.server, COMPILED, tables, rule_file(**rules))
    unguarded.name = _UNGUARDED
    for table, *_ in parents:  # This shows what it costs to judge each correction.
        unguarded.conn.execute(f"ALTER TABLE {table} DISABLE TRIGGER USER")
    return _vacuumed([*run.sides(tables, rule_file(**rules), peers), unguarded]), script


def pgbench(run: Run) -> Rows:
    result = "SELECT " + ", ".join(
        f"(SELECT sum({c}balance::int8 * {c}id) FROM pgbench_{name})"
        for name, c, _ in _PGBENCH_PARENTS
    )

    def measure(name: str, run: Run, count: int) -> list[str]:
        sides, script = _pgbench_sides(run)
        seconds = in_turns(
            sides, run.rounds, "SELECT", lambda side: side.pgbench(script, 4, count), result
        )
        return relative(f"{count:,}, {name}", seconds, columns)

    columns = (DELTA_TRIGGER, _GUARDED, *FORMS, _UNGUARDED)
    yield ["Transactions of 4 clients", *columns]
    # Enough of them that the first few of each connection, which compile and plan, hardly count.
    yield measure("`fsync=off`", run, run.size(20_000))
    with throwaway_server(settings=SETTINGS | {"fsync": "on", "full_page_writes": "on"}) as server:
        yield measure("`fsync=on`", Run(server, min(run.rounds, 3), run.scale), run.size(4000))


def refusal(run: Run) -> Rows:
    size = run.size(1_000_000)
    overdraw = f"INSERT INTO entry VALUES (0, {size}, -99999999)"

    def refuse(conn: psycopg.Connection) -> None:
        try:
            conn.execute(overdraw)
        except psycopg.errors.CheckViolation:
            return
        raise AssertionError("an overdraft was accepted")

    yield [f"Refusing under {size:,}", "Plain sum", *(c for f in FORMS for c in (f, "Memory"))]
    for name, rules in (
        ("`sum(entry/amount) >= 0`", '<rule id="covered" assert="sum(entry/amount) >= 0"/>'),
        ("A corrected `balance >= 0`", f'{_BALANCE}<rule id="covered" assert="balance >= 0"/>'),
    ):
        sides = _vacuumed(run.sides(ledger([size]), rule_file(account=rules), {}))
        sums, refusals, peaks = [], {form: [] for form in FORMS}, dict.fromkeys(FORMS, 0.0)
        for side in turns(sides, min(run.rounds, 3), _BALANCES):
            side.conn.execute("SET max_parallel_workers_per_gather = 0")
            sums.append(side.timed(f"SELECT sum(amount) FROM entry WHERE account_id = {size}"))
            with peak_memory(side.conn) as peak:
                refusals[side.name].append(seconds_of(lambda side=side: refuse(side.conn)))
            peaks[side.name] = max(peaks[side.name], *peak)
        row = [name, duration(plain := statistics.median(sums))]
        for form in FORMS:
            row += [f"{statistics.median(refusals[form]) / plain:.1f}", f"{peaks[form]:.0f} MB"]
        yield row
