"""The peer keeps the rules, is not built until needed, and excuses only its own deadlocks."""

import pytest

from tests.soak import peer_triggers, schemas
from tests.soak.campaign import FEATURES, Options, generate
from tests.soak.product import Product
from tests.soak.script import RESUME, Hop, Round, Rule, Script, Step
from tests.soak.trial import DEADLOCKS, EXCUSED, start_trial

TOTAL = Rule(
    "c0",
    "bill",
    "sum(item/v)",
    "(SELECT coalesce(sum(x.v), 0) FROM item x WHERE x.bill_id = r.id)",
    "c0",
    path=[Hop("down", "id", "item", "bill_id", "x")],
)
BILLS = Script(
    "compiled",
    [
        "CREATE TABLE bill (id int PRIMARY KEY, c0 numeric(30, 2))",
        "CREATE TABLE item (id int PRIMARY KEY,"
        " bill_id int REFERENCES bill ON DELETE CASCADE, v int)",
        *schemas.pause_triggers(["bill", "item"]),
    ],
    {"bill": ["id", "c0"], "item": ["id", "bill_id", "v"]},
    [TOTAL],
    {"bill": [{"id": 1}, {"id": 2}], "item": [{"id": n, "bill_id": 1, "v": 1} for n in (1, 2)]},
)
ONE, OTHER = (f"UPDATE item SET v = 5 WHERE id = {n}" for n in (1, 2))


@pytest.fixture(scope="module")
def product():
    with Product() as product:
        yield product


def duel(one, other):
    """The first stops when it has written its row."""
    return Round("duel", [Step(0, one, pause=3), Step(1, other), Step(0, RESUME)])


def test_a_cascade_against_a_total_is_excused(product):
    with start_trial(product, BILLS) as trial:
        assert trial.play(duel(ONE, OTHER)) is None
        assert "peer" not in vars(trial)
        assert trial.play(duel(ONE.replace("5", "6"), "DELETE FROM bill WHERE id = 1")) is None
        assert trial.counts["40P01"] == trial.counts[EXCUSED] == 1


def test_a_deadlock_that_the_peer_lacks_is_a_finding(product):
    with start_trial(product, BILLS) as trial:
        # A trigger that is not in the script stands for a needless lock of the product's.
        trial._control.run("""
            CREATE FUNCTION greedy() RETURNS trigger LANGUAGE plpgsql
                AS $$BEGIN PERFORM FROM item FOR UPDATE; RETURN NULL; END$$;
            CREATE TRIGGER greedy AFTER UPDATE ON item EXECUTE FUNCTION greedy()""")
        assert trial.play(duel(ONE, OTHER)).kind == DEADLOCKS[0]


def breaks(trial, rows, *writes):
    steps = [Step(0, sql) for sql in writes]
    return any(trial.peer.broken() for _ in trial.peer.overtakings(rows, *steps))


@pytest.mark.parametrize("locks", [True, False])
def test_the_peer_needs_its_locks(product, monkeypatch, locks):
    if not locks:
        monkeypatch.setattr(peer_triggers, "_lock", lambda *_: "")
    with start_trial(product, BILLS) as trial:
        # The last pause comes when the first has stored its total, and has not committed.
        held = f"{ONE}; SELECT soak.pause()"
        assert breaks(trial, trial.rows(), held, OTHER) != locks


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_peer_keeps_random_rules(product, seed):
    features = frozenset(FEATURES) - {"crowds"}
    script, rounds = generate(seed, Options(forms=("compiled",), features=features))
    with start_trial(product, script) as trial:
        rows = trial.rows()
        for tables in rounds.groups:
            rounds.writes.look_at(trial.keys)
            writes = [rounds.writes.single_row(table) for table in (tables[0], tables[-1])]
            assert not breaks(trial, rows, *writes), writes
