"""Cuts a script down to what its finding needs."""

import time
from dataclasses import replace

from tests.soak.sessions import Failure
from tests.soak.trial import Finding, NotLoaded, start_trial


def replay(product, script):
    """The findings of a script, in order."""
    try:
        with start_trial(product, script) as trial:
            findings = []
            for round in script.rounds:
                if finding := trial.play(round):
                    findings.append(finding)
                    if finding.fatal:
                        break
            return findings
    except NotLoaded as error:
        return [Finding("not loaded", str(error))]


class Shrinker:
    def __init__(self, product, kind, seconds):
        self._product, self._kind, self._deadline = product, kind, time.monotonic() + seconds

    def shrink(self, *scripts):
        """The least that was found in the time, starting from the first script that repeats.

        Also returns its finding, which is None if none repeats.
        """
        self.script, self.finding = scripts[-1], None
        if any(self._try(script) for script in scripts):
            self._skip_to_the_end()
            self._cut(self.script.rounds[:-1], self._with_rounds)
            self._cut(self.script.rules, lambda rules: replace(self.script, rules=rules))
            for n in reversed(range(len(self.script.rounds))):
                self._cut_steps(n)
            triggers = [sql for sql in self.script.ddl if "TRIGGER" in sql]
            self._cut(triggers, self._with_triggers)
            for table in reversed(self.script.rows):
                self._cut(self.script.rows[table], lambda rows, t=table: self._with_rows(t, rows))
        return self.script, self.finding

    def _try(self, script):
        try:
            findings = replay(self._product, script) if script.rules else []
        except Failure:  # The cut has left first rows that break a key or a rule.
            return False
        for finding in findings:
            if finding.kind == self._kind:
                self.script, self.finding = script, finding
                return True
        return False

    def _skip_to_the_end(self):
        """Most findings need only the last rounds, and the rows that the others left."""
        for keep in (1, 4):
            if len(self.script.rounds) > keep:
                with start_trial(self._product, self.script) as trial:
                    for round in self.script.rounds[:-keep]:
                        trial.play(round)
                    rows = trial.rows()
                self._try(replace(self.script, rows=rows, rounds=self.script.rounds[-keep:]))

    def _cut(self, items, rebuild):
        """Drops all the items, then halves, quarters and so on, while the finding stays."""
        size = len(items)
        while size:
            at = 0
            while at < len(items) and time.monotonic() < self._deadline:
                fewer = items[:at] + items[at + size :]
                if self._try(rebuild(fewer)):
                    items = fewer
                else:
                    at += size
            size = min(size // 2, len(items))

    def _with_rounds(self, earlier):
        return replace(self.script, rounds=[*earlier, self.script.rounds[-1]])

    def _with_triggers(self, kept):
        ddl = [sql for sql in self.script.ddl if "TRIGGER" not in sql or sql in kept]
        return replace(self.script, ddl=ddl)

    def _with_rows(self, table, rows):
        return replace(self.script, rows=self.script.rows | {table: rows})

    def _cut_steps(self, n):
        round = self.script.rounds[n]

        def rebuild(kept):
            chosen, sessions = set(map(id, kept)), {step.session for step in kept}
            steps = [
                s for s in round.steps if id(s) in chosen or (s.frames and s.session in sessions)
            ]
            rounds = list(self.script.rounds)
            rounds[n : n + 1] = [replace(round, steps=steps)] if steps else []
            return replace(self.script, rounds=rounds)

        self._cut([step for step in round.steps if not step.frames], rebuild)
