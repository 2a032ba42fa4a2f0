"""A short run of the tester, and proof that it can find faults."""

from dataclasses import replace

import pytest

from tests.release.conftest import released  # noqa: F401
from tests.soak.campaign import FEATURES, Options, generate, run
from tests.soak.product import Product
from tests.soak.script import Script
from tests.soak.shrinker import replay
from tests.soak.trial import DEADLOCKS, start_trial


def test_random_writers_find_no_fault():
    results = run(range(1, 10), 9 * 300, Options(length=300, shrink=0))
    faults = [str(report) for report in results.reports if report.finding.kind not in DEADLOCKS]
    assert not faults, "\n\n".join(faults)
    for met in ("ended well", "refused", "40001", "pauses", "lock waits", "tried on the twin"):
        assert results.counts[met] > 20, met


def test_it_finds_the_first_releases_race_over_a_reused_key(released):  # noqa: F811
    """There a correction could land on a row that had taken the key of the one it was meant for."""
    features = frozenset(FEATURES) - {"ancestors", "reloads", "rewrites", "stamps", "values"}
    options = Options(2000, ("compiled",), features, released.directory, 0, "broken data")
    (report,) = run([5], 1, options).reports
    script = Script.from_json(report.script.to_json())
    assert any(step.sql.startswith("LOCK") for step in script.rounds[-1].steps)
    with Product(released.directory) as product:
        assert replay(product, script)[-1].kind == "broken data"


@pytest.mark.parametrize(
    ("checked", "loaded", "kinds"),
    [
        ("all", "corrections", {"missed refusal", "broken data"}),
        ("corrections", "all", {"false refusal 23514"}),
    ],
)
def test_it_tells_when_other_rules_are_in_force(checked, loaded, kinds):
    script, rounds = generate(2, Options(forms=("compiled",), features=frozenset()))
    scripts = {
        "all": script,
        "corrections": replace(script, rules=[r for r in script.rules if r.target]),
    }

    class Misloaded(Product):
        def loader(self, _, dsn):
            return super().loader(scripts[loaded], dsn)

    with Misloaded() as product, start_trial(product, scripts[checked]) as trial:
        findings = (trial.play(rounds.next(trial.keys)) for _ in range(2000))
        assert next(f.kind for f in findings if f and f.kind not in DEADLOCKS) in kinds
