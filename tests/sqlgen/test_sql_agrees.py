"""Generated SQL gives the evaluator's verdicts, reports and corrections, and never raises."""

import os
import random
from pathlib import Path

import pytest
from agreement import ON_BOTH_SERVERS
from awkward_data import TABLES, fill_tables
from random_rules import random_rule, short_rule

from srml_pg.errors import RuleSetError
from srml_pg.sqlgen.logic import Unsupported

pytestmark = ON_BOTH_SERVERS

SEEDS = int(os.environ.get("SRML_TEST_SEEDS", "4"))
LINES = Path(__file__).with_name("everyday_rules.txt").read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("line", [line for line in LINES if line and not line.startswith("#")])
def test_everyday_rules(bench, line):
    table, target, expr = line.split(" ", 2)
    what = {"test": expr} if target == "-" else {"target": target, "value": expr}
    answers = bench.compare(bench.rule(table, short_rule("r", **what)), constant_rows=(0, 1, 2))
    assert sum("doubted" in answer for answer in answers) < len(answers) / 2


@pytest.mark.parametrize("seed", range(SEEDS))
def test_random_rules(bench, seed):
    rng, compared = random.Random(seed), 0
    fill_tables(bench.conn, rng)
    bench.forget_rows()
    for _ in range(30):
        table = rng.choice(["shop", "sale", "sale", "line"])
        xml = random_rule(rng, "r", table, local=rng.random() < 0.45)
        try:
            bench.compare(bench.rule(table, xml), rng.sample(range(TABLES[table][0]), 2))
        except (RuleSetError, Unsupported):
            continue
        except Exception as error:
            error.add_note(f"on {table}: {xml}")
            raise
        compared += 1
    assert compared >= 20
