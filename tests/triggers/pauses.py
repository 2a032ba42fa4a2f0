"""Stops a writer inside a statement, at each place in turn where a user's trigger can run."""

import itertools
from contextlib import contextmanager

from tests.triggers.interleaving import Writer

# The nth call in a transaction waits for whoever holds the advisory lock (backend, n).
_PAUSE = """
CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    n int := coalesce(nullif(current_setting('test.pauses', true), ''), '0')::int + 1;
BEGIN
    PERFORM set_config('test.pauses', n::text, true);
    PERFORM pg_advisory_xact_lock_shared(pg_backend_pid(), n);
    RETURN coalesce(NEW, OLD);
END$$"""

# By name, "a" fires before the rules' triggers and "~~z" after them.
_PLACES = [
    ("a", "BEFORE", "STATEMENT"),
    ("a", "BEFORE", "ROW"),
    ("~~z", "BEFORE", "ROW"),
    ("~~z", "AFTER", "ROW"),
    ("~~z", "AFTER", "STATEMENT"),
]


def add_pauses(site, *tables):
    site.run(_PAUSE)
    for table, (name, timing, level) in itertools.product(tables, _PLACES):
        site.run(f"""CREATE TRIGGER "{name} {timing} {level}" {timing} INSERT OR UPDATE OR DELETE
                     ON {table} FOR EACH {level} EXECUTE FUNCTION pause()""")


def impatient_connection(site):
    """A connection that finds a deadlock at once, and not after a second."""
    conn = site.connect(site.admin.info.user)
    conn.execute("SET deadlock_timeout = 20; SET SESSION AUTHORIZATION owner")
    return conn


@contextmanager
def _held(site, writer, place):
    key = f"{writer.conn.info.backend_pid}, {place}"
    site.admin.execute(f"SELECT pg_advisory_lock({key})")
    try:
        yield
    finally:
        site.admin.execute(f"SELECT pg_advisory_unlock({key})")


def overtakings(site, start, one, other, level="RC"):
    """For each place in `one`: runs `start`, stops `one` there, and sends `other` past it.

    Yields the place and the two SQLSTATEs, which are None for a commit.
    """
    with impatient_connection(site) as slow, impatient_connection(site) as fast:
        for place in itertools.count(1):
            site.run(start)
            first = Writer(site, level, slow)
            with _held(site, first, place):
                if not first.run(f"{one}; COMMIT").waited:
                    assert place > 1, f"{one} never paused"
                    return
                second = Writer(site, level, fast).run(f"{other}; COMMIT")
            yield place, (first.join().sqlstate, second.join().sqlstate)
