"""The same tables under row triggers in the hand-written style, on which a duel is played again."""

import itertools
import json
from dataclasses import replace

from psycopg.sql import quote

from tests.soak import oracle, peer_triggers, schemas
from tests.soak.script import PAUSE_AFTER_ROW, RESUME, Step

_PLACES = 60
"""How many of a statement's pauses are tried. Only one that writes a crowd has many more."""


class Peer:
    def __init__(self, script, conductor, copier):
        self._script, self._conductor, self._copier = script, conductor, copier
        ddl = [sql for sql in script.ddl if "soak.pause_here" not in sql]
        ddl += [*schemas.pause_triggers(script.columns), *peer_triggers.create(script)]
        conductor.sessions[0].run(
            f"CREATE SCHEMA peer; SET LOCAL search_path = peer; {';'.join(ddl)}"
        )

    def deadlocks(self, rows, round, sessions):
        """Whether the statements of those sessions deadlock here, in any order and at any pause.

        A bystander's statement may have come between them and the rows, so both are tried.
        """
        writes = {
            step.session: Step(0, step.sql.removesuffix(PAUSE_AFTER_ROW))
            for step in round.steps
            if step.sql != RESUME and not step.frames
        }
        caught = [writes.pop(session) for session in sessions]
        for before in [[], *([bystander] for bystander in writes.values())]:
            for order in itertools.permutations(caught):
                for ends in self.overtakings(rows, *order, before=before):
                    if any(end and end.sqlstate == "40P01" for end in ends.values()):
                        return True
        return False

    def overtakings(self, rows, one, *others, before=()):
        """How they end, for each place at which `one` can stop while the others run."""
        first = self._conductor.sessions[0]
        for place in range(1, _PLACES + 1):
            self._fill(rows)
            self._play(before)
            first.pauses = 0
            passing = [replace(other, session=n) for n, other in enumerate(others, 1)]
            yield self._play([replace(one, session=0, pause=place), *passing, Step(0, RESUME)])
            if not first.pauses:
                return

    def broken(self):
        """The rows that break a rule now."""
        inspection = oracle.inspection(self._script)
        return self._copier.run(f"SET LOCAL search_path = peer; {inspection}")[0]

    def _play(self, steps):
        def here(step):
            return replace(step, sql=f"SET LOCAL search_path = peer; {step.sql}")

        return self._conductor.play([s if s.sql == RESUME else here(s) for s in steps])

    def _fill(self, rows):
        copies = []
        for table, columns in self._script.columns.items():
            names, given = ", ".join(columns), quote(json.dumps(rows[table]))
            copies.append(f"""DELETE FROM peer.{table}; INSERT INTO peer.{table} ({names})
                SELECT {names} FROM json_populate_recordset(NULL::peer.{table}, {given})""")
        self._copier.run(";".join(copies))
