"""Trial after trial, each with tables, rules and writes that follow from its seed."""

import random
import time
from collections import Counter
from dataclasses import dataclass, field, replace
from pathlib import Path

from tests.soak import schemas
from tests.soak.product import Product
from tests.soak.rounds import Rounds
from tests.soak.rules import RuleMaker
from tests.soak.script import Script
from tests.soak.shrinker import Shrinker
from tests.soak.trial import DEADLOCKS, Finding, NotLoaded, start_trial

FEATURES = {
    "crowds": "a parent with 300 children",
    "deferred": "deferred keys and rules",
    "partitions": "partitioned tables",
    "reloads": "loading the rules again",
    "rewrites": "ALTER TABLE that rewrites",
    "stamps": "corrections on insert, and numbering",
    "trees": "tables that refer to themselves",
    "triggers": "users' triggers that write",
    "ancestors": "ancestor:: and descendant::, with cycles forbidden by a rule",
    "values": "links by value, with //",
}

_CHECKPOINT, _VACUUM = 100, 1000
"""Rounds between copies of the rows, from which a finding is replayed, and between vacuums."""


@dataclass(frozen=True)
class Options:
    length: int = 5000
    """Transactions in one trial."""
    forms: tuple[str, ...] = ("extension", "compiled", "compiled18")
    features: frozenset[str] = frozenset(FEATURES)
    checkout: Path | None = None
    shrink: float = 60
    """Seconds to spend on the first finding of each kind."""
    stop_at: str | None = None
    """The kind of finding that ends the campaign, and the only one to be reported."""


@dataclass
class Report:
    seed: int
    finding: Finding
    script: Script
    repeats: bool
    seconds: float
    """From the start of the campaign to the finding."""

    def __str__(self):
        warning = "" if self.repeats else "\n-- This did not happen again when it was replayed."
        heading = f"-- Seed {self.seed}: {self.finding.kind}: {self.finding.detail}"
        return f"{heading}{warning}\n{self.script}"


@dataclass
class Results:
    counts: Counter = field(default_factory=Counter)
    seeds: dict[str, list[int]] = field(default_factory=dict)
    """For each kind of finding, the seed of each time that it was found."""
    reports: list[Report] = field(default_factory=list)

    @property
    def faults(self):
        return sorted(set(self.seeds) - set(DEADLOCKS))

    def add(self, other):
        self.counts += other.counts
        self.reports += other.reports
        for kind, seeds in other.seeds.items():
            self.seeds.setdefault(kind, []).extend(seeds)


def generate(seed, options):
    """A script without rounds, and the maker of its rounds."""
    rng, features = random.Random(seed), options.features
    schema = schemas.random_schema(rng, features)
    made = RuleMaker(rng, schema, features).make()
    ddl = list(schemas.create_tables(schema))
    if schema.pauses:
        ddl += schemas.pause_triggers(table.name for table in schema.tables)
    if "triggers" in features:
        ddl += schemas.user_triggers(rng, schema)
    columns = {table.name: table.columns for table in schema.tables}
    form = options.forms[seed % len(options.forms)]
    script = Script(form, ddl, columns, made.rules, schemas.first_rows(rng, schema))
    return script, Rounds(rng, schema, made.groups, features, options.length)


def _findings(product, seed, options, counts):
    """Each finding of one trial, with the scripts that may repeat it, the shorter first."""
    script, rounds = generate(seed, options)
    try:
        with start_trial(product, script) as trial:
            played = []
            while trial.counts["transactions"] < options.length:
                if len(played) % _CHECKPOINT == 0:
                    rows, since = trial.rows(), len(played)
                if len(played) % _VACUUM == _VACUUM - 1:
                    trial.vacuum()
                played.append(rounds.next(trial.keys))
                if finding := trial.play(played[-1]):
                    recent = replace(script, rows=rows, rounds=played[since:])
                    yield finding, (recent, replace(script, rounds=list(played)))
                    if finding.fatal:
                        break
            counts += trial.counts
    except NotLoaded as error:
        yield Finding("not loaded", str(error)), (script,)


def run(seeds, transactions, options, announce=lambda report: None):
    """Runs a trial for each seed, until so many transactions have been tried."""
    results, started = Results(), time.monotonic()
    with Product(options.checkout) as product:
        for seed in seeds:
            if results.counts["transactions"] >= transactions or options.stop_at in results.seeds:
                break
            results.counts["trials"] += 1
            for finding, scripts in _findings(product, seed, options, results.counts):
                wanted = options.stop_at in (None, finding.kind)
                if wanted and finding.kind not in results.seeds:
                    seconds = time.monotonic() - started
                    script, again = Shrinker(product, finding.kind, options.shrink).shrink(*scripts)
                    results.reports.append(
                        Report(seed, again or finding, script, bool(again), seconds)
                    )
                    announce(results.reports[-1])
                results.seeds.setdefault(finding.kind, []).append(seed)
    return results
