"""Rules that compare rows in pairs are judged only on the pairs that changed."""

import random

import psycopg
import pytest

from tests.forms import rule

TABLES = """
CREATE TABLE room (id int PRIMARY KEY, gap int NOT NULL);
CREATE TABLE booking (id int PRIMARY KEY, room_id int REFERENCES room, starts int, ends int);
CREATE INDEX ON booking (room_id); INSERT INTO room VALUES (1, 0), (2, 1)"""

PAIRS = """SELECT FROM room r JOIN booking a ON a.room_id = r.id WHERE {} EXISTS (
    SELECT FROM booking b WHERE b.room_id = r.id AND {})"""

# Name: the rule's table, its assertion, and plain SQL that finds a breach.
RULES = {
    "apart, on the room": (
        "room",
        "every $a in booking satisfies empty(booking"
        "[id != $a/id and ends + current()/gap > $a/starts and $a/ends > starts])",
        PAIRS.format("", "a.id <> b.id AND b.ends + r.gap > a.starts AND a.ends > b.starts"),
    ),
    "chained, on the room": (
        "room",
        "every $a in booking satisfies not($a/starts > 4) or exists(booking[ends = $a/starts])",
        PAIRS.format("a.starts > 4 AND NOT", "b.ends = a.starts"),
    ),
    "apart, on the booking": (
        "booking",
        "empty(../booking[id != NEW.id and ends > NEW.starts and NEW.ends > starts])",
        PAIRS.format("", "a.id <> b.id AND b.ends > a.starts AND a.ends > b.starts"),
    ),
}


def write(rng):
    id, room, start = rng.randint(1, 9), rng.choice([1, 1, 2, "NULL"]), rng.randint(0, 9)
    insert = f"INSERT INTO booking VALUES ({id}, {room}, {start}, {start + rng.randint(1, 3)})"
    return rng.choice(
        [
            *[f"{insert} ON CONFLICT (id) DO UPDATE SET ends = excluded.ends"] * 4,
            f"UPDATE booking SET starts = starts + 1, ends = ends + 1 WHERE id % 3 = {id % 3}",
            f"UPDATE booking SET room_id = {room} WHERE id = {id}",
            f"DELETE FROM booking WHERE id = {id}",
        ]
    )


@pytest.mark.parametrize("name", RULES)
def test_a_write_is_refused_just_when_plain_sql_finds_a_breach(site, name):
    table, check, breach = RULES[name]
    site.run(TABLES)
    site.load(rule(table, "pairs", check=check))
    rng, outcomes = random.Random(name), []
    for sql in (write(rng) for _ in range(150)):
        with site.admin.transaction(force_rollback=True):
            site.admin.execute(f"SET LOCAL session_replication_role = replica; {sql}")
            breaks = bool(site.admin.execute(breach).rowcount)
        try:
            site.run(sql)
            outcomes.append(False)
        except psycopg.errors.CheckViolation:
            outcomes.append(True)
        assert outcomes[-1] == breaks, sql
    assert 10 < sum(outcomes) < 140


@pytest.mark.parametrize("site", ["compiled"], indirect=True)
@pytest.mark.parametrize("name", ["apart, on the room", "apart, on the booking"])
def test_one_insert_reads_each_booking_a_few_times(site, name):
    table, check, _ = RULES[name]
    site.run(f"{TABLES}; INSERT INTO booking SELECT n, 1, n, n + 1 FROM generate_series(1, 200) n")
    site.load(rule(table, "pairs", check=check))
    read = "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = %s"
    with site.conn.transaction():
        before = site.value(read, ["booking"])
        site.run("INSERT INTO booking VALUES (0, 1, 500, 501)")
        assert 0 < site.value(read, ["booking"]) - before < 5 * 200
