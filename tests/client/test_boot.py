import psycopg
import pytest

from srml_pg.client.installation import install
from tests.client.miniature import AWKWARD, ask, miniature


@pytest.fixture
def conn(bare_db):
    install(bare_db, release=miniature())
    return bare_db


def test_first_call_keeps_its_arguments_for_any_role_in_a_read_only_transaction(conn, connect):
    conn.execute("CREATE ROLE visitor LOGIN")
    options = (
        "-c default_transaction_read_only=on -c search_path= -c standard_conforming_strings=off"
    )
    assert ask(connect(conn, user="visitor", options=options), "first") == "one first"


def test_modules_load_on_demand_from_cached_bytecode(conn, connect):
    fresh = connect(conn)
    assert ask(fresh, "cached") == "True"
    assert "srml_pg.server.probe" in ask(fresh, "modules")
    assert "unused" not in ask(fresh, "modules")


def test_bytecode_of_another_python_is_ignored(conn, connect):
    (cache,) = conn.execute("SELECT srml._bytecode()").fetchone()
    foreign = cache.replace("\n", "\n00", 1)
    conn.execute(
        "CREATE OR REPLACE FUNCTION srml._bytecode() RETURNS text LANGUAGE sql"
        f" AS $$SELECT '{foreign}'$$"
    )
    fresh = connect(conn)
    assert ask(fresh, "cached") == "False"
    assert ask(fresh, "data") == AWKWARD.hex()
    install(conn, release=miniature())
    assert ask(connect(conn), "cached") == "True"


def test_data_files_arrive_byte_for_byte(conn, connect):
    assert ask(connect(conn), "data") == AWKWARD.hex()


def test_tracebacks_name_the_module_and_show_the_current_line(conn, connect):
    live = connect(conn)
    assert 'File "srml_pg/server/probe.py", line 14, in ask' in ask(live, "traceback")
    assert 'raise ValueError("one")' in ask(live, "traceback")
    install(conn, release=miniature("two"))
    assert 'raise ValueError("two")' in ask(live, "traceback")


def test_a_live_connection_follows_an_upgrade(conn, connect):
    live = connect(conn)
    assert ask(live, "?") == "one ?"
    install(conn, release=miniature("two"))
    assert ask(live, "?") == "two ?"


def test_a_rolled_back_upgrade_is_forgotten(conn):
    with conn.transaction(force_rollback=True):
        install(conn, release=miniature("two"))
        assert ask(conn, "?") == "two ?"
    assert ask(conn, "?") == "one ?"


def test_only_a_superuser_can_change_the_engine(conn, connect):
    conn.execute("CREATE ROLE writer LOGIN IN ROLE pg_write_all_data")
    writer = connect(conn, user="writer")
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        writer.execute(
            "CREATE OR REPLACE FUNCTION srml._bytecode() RETURNS text LANGUAGE sql AS 'SELECT NULL'"
        )


def test_a_copy_on_the_servers_path_is_never_used(conn, connect, pg_server):
    other = pg_server.directory / conn.info.dbname / "srml_pg" / "server"
    other.mkdir(parents=True)
    for name in ("../__init__.py", "__init__.py", "entry.py", "probe.py", "extra.py"):
        (other / name).write_text("def call(*args): return 'from disk'")
    fresh = connect(conn)
    fresh.execute(
        f"DO LANGUAGE plpython3u $$import sys; sys.path.insert(0, '{other.parent.parent}')\n"
        "import srml_pg.server.entry$$"
    )
    assert ask(fresh, "?") == "one ?"
    with pytest.raises(psycopg.Error, match="No module named"):
        fresh.execute("DO LANGUAGE plpython3u $$import srml_pg.server.extra$$")
