import io

import psycopg
import pytest
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import create_engine
from sqlalchemy.exc import DBAPIError
from sqlalchemy.pool import NullPool

import srml_pg.alembic
from srml_pg.cli.main import main
from tests.client.shop import ITEM, TWICE, dump, psql, rules, value

MESSAGE = "100% %s %(x)s :name \\:x $$ $srml$ ; 'é'"
TEXT = rules("<!--\ttab -->", TWICE, f'<srml:rule id="odd" assert="qty > 0" message="{MESSAGE}"/>')


def online(conn, migrate):
    engine = create_engine(
        "postgresql+psycopg://", creator=lambda: psycopg.connect(conn.info.dsn), poolclass=NullPool
    )
    with engine.connect() as connection:
        context = MigrationContext.configure(connection)
        with context.begin_transaction():
            migrate(Operations(context))


def offline(migrate):
    output = io.StringIO()
    options = {"as_sql": True, "output_buffer": output, "literal_binds": True}
    context = MigrationContext.configure(url="postgresql+psycopg://", opts=options)
    with context.begin_transaction():
        migrate(Operations(context))
    return output.getvalue()


@pytest.fixture
def conn(bare_db):
    bare_db.execute(ITEM)
    return bare_db


@pytest.fixture(params=["online", "offline"])
def run(request, conn, pg_bin):
    def through_psql(migrate):
        done = psql(pg_bin, conn, offline(migrate), PGCLIENTENCODING="UTF8")
        assert done.returncode == 0, done.stderr

    return through_psql if request.param == "offline" else lambda migrate: online(conn, migrate)


@pytest.fixture
def file(tmp_path):
    (tmp_path / "shop.xml").write_text(TEXT, encoding="utf-8")
    return tmp_path / "shop.xml"


def assert_enforced(conn):
    with conn.transaction(force_rollback=True):
        assert value(conn, "INSERT INTO item VALUES (1, 2) RETURNING twice") == 4
        with pytest.raises(psycopg.IntegrityError) as caught:
            conn.execute("INSERT INTO item VALUES (2, 0)")
    assert [violation.message for violation in srml_pg.violations_of(caught.value)] == [MESSAGE]


def test_upgrade_and_downgrade(conn, run, file, pg_bin):
    before = dump(pg_bin, conn)

    def upgrade(op):
        op.install_srml()
        op.load_ruleset("shop", file)
        op.execute("SELECT FROM item")  # The search path is the migration's own again.

    run(upgrade)
    assert value(conn, "SELECT xsd FROM srml.rulesets") == TEXT
    assert_enforced(conn)
    run(lambda op: (op.drop_ruleset("shop"), op.uninstall_srml()))
    assert dump(pg_bin, conn) == before


def test_a_failed_migration_leaves_nothing(conn):
    with pytest.raises(DBAPIError, match="nowhere") as caught:
        online(
            conn, lambda op: (op.install_srml(), op.load_ruleset("a", rules(TWICE, root="nowhere")))
        )
    assert "rules-for" not in caught.value.statement
    assert value(conn, "SELECT to_regnamespace('srml')") is None


def test_the_compiled_form(conn, run, file, pg_bin, capsys):
    before = dump(pg_bin, conn)
    assert main(["compile", str(file), "--no-transaction", "--dsn", conn.info.dsn]) == 0
    saved = file.with_suffix(".sql")
    saved.write_text(capsys.readouterr().out, encoding="utf-8")
    run(lambda op: op.compile_ruleset("shop", file, script=saved))
    assert_enforced(conn)
    assert main(["compile", str(file), "--check", "--dsn", conn.info.dsn]) == 0
    run(lambda op: op.drop_compiled_ruleset("shop"))
    assert dump(pg_bin, conn) == before


def test_compiling_offline_asks_for_a_saved_script(file):
    with pytest.raises(ValueError, match="script="):
        offline(lambda op: op.compile_ruleset("shop", file))


def test_a_saved_script_that_commits_is_refused(conn, file, capsys):
    main(["compile", str(file), "--dsn", conn.info.dsn])
    file.write_text(capsys.readouterr().out, encoding="utf-8")
    with pytest.raises(ValueError, match="--no-transaction"):
        offline(lambda op: op.compile_ruleset("shop", script=file))
