"""A server on which MERGE can break the rules is named at load."""

from types import SimpleNamespace

import pytest

from srml_pg.client.compiled import compile_script
from srml_pg.client.throwaway import throwaway_server
from srml_pg.plan.server_faults import server_faults
from srml_pg.rules.reader import read_definition
from tests.forms import rule, rule_file
from tests.installations import NO_CONDA_FORGE, from_conda_forge, has_conda_forge


@pytest.mark.parametrize(
    ("version", "kind", "remedy"),
    [
        (15_0015, "r", "15.16"),
        (15_0016, "r", None),
        (17_0007, "r", "17.8"),
        (17_0008, "p", "17.12"),
        (18_0007, "p", None),
        (19_0000, "p", None),
    ],
)
def test_the_release_that_mends_it_is_named(version, kind, remedy):
    hints = [fault.hint for fault in server_faults(version, [SimpleNamespace(kind=kind)])]
    assert [f"Upgrade to {remedy} " in hint for hint in hints] == [True] * bool(remedy)


@pytest.mark.skipif(not has_conda_forge(), reason=NO_CONDA_FORGE)
def test_a_script_warns_on_such_a_server():
    rules = read_definition(rule_file(rule("coin", "worth", check="worth > 0")))
    with (
        from_conda_forge("18.1", plpython=False) as bin_dir,
        throwaway_server(bin_dir) as server,
        server.connect() as conn,
    ):
        said = []
        conn.add_notice_handler(lambda notice: said.append(notice.message_primary))
        conn.execute("CREATE TABLE coin (worth int NOT NULL)")
        conn.execute(compile_script(conn, "purse", rules))
    assert said == ["on PostgreSQL 18.1, MERGE can hide rows from triggers, and so break rules"]
