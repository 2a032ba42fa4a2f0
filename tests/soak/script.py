"""A script is all that one trial needs: tables, rules, rows, and rounds of writes."""

import json
from dataclasses import asdict, dataclass, field

from tests.forms import rule, rule_file

RELOAD = r"\reload"
"""In place of SQL: put the same rules in force again."""

RESUME = r"\resume"
"""In place of SQL: let the session go on from where it has paused."""

IMMEDIATE = "SET CONSTRAINTS ALL IMMEDIATE"

PAUSE_AFTER_ROW = " RETURNING soak.pause()"
"""Ends a statement that is to pause where no trigger can make it."""


@dataclass
class Hop:
    """From a row to the rows of `table` whose column `far` equals its `near`."""

    way: str
    """`up` or `down` a foreign key, or by `value`."""
    near: str
    """A column, or a number."""
    table: str
    far: str
    alias: str
    """What the rule's SQL calls those rows."""
    repeats: bool = False


@dataclass
class Rule:
    """One rule, said twice: in SRML, and in SQL about the row `r`."""

    id: str
    table: str
    srml: str
    sql: str
    target: str | None = None
    """The column that the rule corrects. An assertion has none."""
    deferred: bool = False
    stamp: bool = False
    """Whether the correction is made on insert only."""
    leaves: str | None = None
    """For a stamp, a condition in SQL that stays true of the stamped rows."""
    path: list[Hop] = field(default_factory=list)
    """The way from `r` to what the rule reads. For a stamp, to the parent that it must lock."""
    on_joining: bool = False
    """Whether only a change to a row's own link can break the rule, as with a cycle."""

    @property
    def xml(self):
        what = {"check": self.srml}
        if self.target:
            what = {"target": self.target, "value": self.srml, "mode": "correct"}
        if self.deferred:
            what["deferred"] = "true"
        if self.stamp:
            what["on"] = "insert"
        return rule(self.table, self.id, **what)


@dataclass
class Step:
    session: int
    sql: str
    pause: int = 0
    """The session stops at its nth call of pause() from here, in this statement or a later one."""
    undone: bool = False
    """Whether the statement runs in a savepoint that is then rolled back."""
    data: str | None = None
    """What COPY reads."""

    @property
    def text(self):
        text = f"SAVEPOINT s; {self.sql}; ROLLBACK TO s" if self.undone else self.sql
        return f"SET LOCAL soak.pause = {self.pause}; {text}" if self.pause else text

    @property
    def frames(self):
        """Whether the step begins or ends a transaction."""
        return self.sql.startswith(("BEGIN", "COMMIT", "ROLLBACK"))


@dataclass
class Round:
    """One transaction for each session that takes part. All have ended when the round does."""

    kind: str
    """`alone`; `compared`, which is alone and foretold by the twin; `race`; or `duel`, a race of
    single-row statements."""
    steps: list[Step]
    joined: bool = False
    """Whether a lone transaction is sent as one query string."""


@dataclass
class Script:
    form: str
    ddl: list[str]
    columns: dict[str, list[str]]
    """The columns that can be written, for each table, parents first."""
    rules: list[Rule]
    rows: dict[str, list[dict]]
    rounds: list[Round] = field(default_factory=list)

    @property
    def rule_file(self):
        return rule_file(*(each.xml for each in self.rules))

    def inserts(self):
        for table, rows in self.rows.items():
            if rows:
                names = [n for n in self.columns[table] if any(r.get(n) is not None for r in rows)]
                listed = ", ".join(values(row.get(name) for name in names) for row in rows)
                yield f"INSERT INTO {table} ({', '.join(names)}) VALUES {listed}"

    def to_json(self):
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text):
        parts = json.loads(text)
        parts["rules"] = [
            Rule(**each | {"path": [Hop(**hop) for hop in each.get("path", ())]})
            for each in parts["rules"]
        ]
        parts["rounds"] = [
            Round(**each | {"steps": [Step(**step) for step in each["steps"]]})
            for each in parts["rounds"]
        ]
        return cls(**parts)

    def __str__(self):
        lines = [f"{sql};" for sql in (*self.ddl, *self.inserts())]
        lines += [f"-- Correct those rows, then load in the form {self.form}:", self.rule_file]
        for each in self.rounds:
            lines.append(f"-- {each.kind}{', as one query string' if each.joined else ''}")
            for step in each.steps:
                data = f"  -- {step.data!r}" if step.data else ""
                lines.append(f"{'ABC'[step.session]}: {step.text};{data}")
        return "\n".join(lines)


def literal(value):
    return "NULL" if value is None else repr(value)


def values(row):
    return f"({', '.join(map(literal, row))})"
