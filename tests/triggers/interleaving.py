"""Runs two transactions step by step, whether or not a step has to wait."""

import threading
import time

import psycopg

LEVELS = {"RC": "READ COMMITTED", "RR": "REPEATABLE READ", "S": "SERIALIZABLE"}


class Writer:
    def __init__(self, site, level, conn=None):
        self._site = site
        self._thread = None
        self.conn = conn or site.connect()
        self.sqlstate = None
        self.waited = False
        self.conn.execute(f"BEGIN ISOLATION LEVEL {LEVELS[level]}; {site.first_query}")

    def run(self, sql):
        """Returns once the statement has ended, or is waiting for a lock."""
        self.join()
        if self.sqlstate is None:
            self._thread = threading.Thread(target=self._execute, args=(sql,))
            self._thread.start()
            while self._thread.is_alive():
                if self._site.is_waiting(self.conn):
                    self.waited = True
                    break
                time.sleep(0.002)
        return self

    def join(self):
        if self._thread:
            self._thread.join(60)
            assert not self._thread.is_alive()
        return self

    def commit(self):
        """The SQLSTATE that ended the transaction, or None if it committed."""
        return self.run("COMMIT").join().sqlstate

    def _execute(self, sql):
        try:
            self.conn.execute(sql)
        except psycopg.Error as error:
            self.sqlstate = error.sqlstate
            self.conn.execute("ROLLBACK")
