"""Runs the steps of several sessions in a given order, from one thread.

A step starts only when every session is idle or waits for a lock, which makes a round repeatable.
The server says when a session waits: `log_lock_waits` sends it a message.
"""

import select
import time
from collections import deque
from dataclasses import dataclass

from psycopg import pq

from tests.soak.script import RESUME, Step

SETTINGS = {"log_lock_waits": "on", "deadlock_timeout": "1ms"}
GATE = 7777
"""A paused session waits for the advisory lock (GATE, its backend), which the conductor holds."""

PAUSE = f"""
CREATE SCHEMA soak; GRANT USAGE ON SCHEMA soak TO public;
CREATE FUNCTION soak.pause() RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    remaining int := current_setting('soak.pause');
BEGIN
    PERFORM set_config('soak.pause', greatest(remaining - 1, 0)::text, true);
    IF remaining = 1 THEN
        PERFORM pg_advisory_lock_shared({GATE}, pg_backend_pid());
        PERFORM pg_advisory_unlock_shared({GATE}, pg_backend_pid());
    END IF;
END$$;
CREATE FUNCTION soak.run(sql text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE sql; END';
CREATE FUNCTION soak.pause_here() RETURNS trigger LANGUAGE plpgsql
    AS $$BEGIN PERFORM soak.pause(); RETURN coalesce(NEW, OLD); END$$"""

_PATIENCE = 120
"""Seconds that a round may take before it counts as hung."""


@dataclass
class Failure(Exception):
    sqlstate: str
    message: str
    detail: str = ""

    @property
    def by_a_rule(self):
        return self.sqlstate == "23514" and self.message.startswith("Validation Error")

    def __str__(self):
        return f"{self.sqlstate} {self.message}"


class Session:
    """A libpq connection that does not block on a statement."""

    def __init__(self, dsn):
        self.conn = pq.PGconn.connect(dsn.encode())
        assert self.conn.status == pq.ConnStatus.OK, self.conn.error_message
        self.conn.notice_handler = self._notice
        self.queue = deque()
        self.step = self.failure = self.result = None
        self.waiting = self.paused = False
        self.waits = self.pauses = 0
        self.run("SET soak.pause = 0; SET client_min_messages = log")

    def fileno(self):
        return self.conn.socket

    def _notice(self, notice):
        message = notice.error_field(pq.DiagnosticField.MESSAGE_PRIMARY)
        if b"still waiting for" in message:
            self.waiting, self.paused = True, b",%d," % GATE in message
            self.pauses += self.paused
            self.waits += not self.paused

    def send(self, step):
        self.step, self.waiting, self.paused = step, False, False
        self.conn.send_query(step.text.encode())

    def receive(self):
        """Takes what the server has sent. A failure cancels the rest of the transaction."""
        conn = self.conn
        conn.consume_input()
        while self.step and not conn.is_busy():
            result = conn.get_result()
            if result is None:
                self.step = None
                if conn.transaction_status == pq.TransactionStatus.INERROR:
                    self.send(Step(0, "ROLLBACK"))
            elif result.status == pq.ExecStatus.COPY_IN:
                conn.put_copy_data(self.step.data.encode())
                conn.put_copy_end()
            elif result.status == pq.ExecStatus.FATAL_ERROR:
                kinds = pq.DiagnosticField
                fields = (kinds.SQLSTATE, kinds.MESSAGE_PRIMARY, kinds.MESSAGE_DETAIL)
                self.failure = Failure(*((result.error_field(f) or b"").decode() for f in fields))
                self.queue.clear()
            else:
                self.result = result

    def run(self, sql, data=None):
        """Runs to the end, and returns the last result's first row as text."""
        self.failure = None
        self.send(Step(0, sql, data=data))
        while self.step:
            if not select.select([self], [], [], _PATIENCE)[0]:
                raise TimeoutError(sql)
            self.receive()
        if self.failure:
            raise self.failure
        columns = range(self.result.nfields if self.result.ntuples else 0)
        return [(self.result.get_value(0, n) or b"").decode() for n in columns]


class Conductor:
    def __init__(self, control, sessions):
        self.control, self.sessions = control, sessions
        for session in sessions:
            control.run(f"SELECT pg_advisory_lock({GATE}, {session.conn.backend_pid})")

    def play(self, steps, before_last=lambda: None):
        """How each session's transaction ended: with a Failure, or None."""
        self._deadline = time.monotonic() + _PATIENCE
        for session in self.sessions:
            session.failure = None
        for step in steps:
            if step is steps[-1]:
                before_last()
            session = self.sessions[step.session]
            if step.sql == RESUME:
                self._resume(session)
            elif not session.failure:
                session.queue.append(step)
            self._settle()
        while busy := [session for session in self.sessions if session.step]:
            if not any(self._resume(session) for session in busy):
                self._receive(busy)
            self._settle()
        return {step.session: self.sessions[step.session].failure for step in steps}

    def _resume(self, session):
        if not (session.step and session.paused):
            return False
        key = f"{GATE}, {session.conn.backend_pid}"
        self.control.run(f"SELECT pg_advisory_unlock({key}), pg_advisory_lock({key})")
        session.waiting = session.paused = False
        return True

    def _settle(self):
        """Returns when each session has nothing to do, or waits."""
        while True:
            busy = [session for session in self.sessions if session.step]
            if all(session.waiting for session in busy):
                # A lock that one of them waited for may have been released since it said so.
                self._ask_who_waits([session for session in busy if not session.paused])
            if not all(session.waiting for session in busy):
                self._receive(busy)
            elif ready := [s for s in self.sessions if s.queue and not s.step]:
                ready[0].send(ready[0].queue.popleft())
            else:
                return

    def _receive(self, busy):
        if time.monotonic() > self._deadline:
            raise TimeoutError("; ".join(session.step.sql for session in busy))
        readable = select.select(busy, [], [], 0.5)[0]
        for session in readable:
            session.receive()
        if not readable:
            self._ask_who_waits(busy)

    def _ask_who_waits(self, sessions):
        if sessions:
            listed = ", ".join(f"pg_blocking_pids({s.conn.backend_pid})" for s in sessions)
            for session, blockers in zip(
                sessions, self.control.run(f"SELECT {listed}"), strict=True
            ):
                session.waiting = blockers != "{}"
