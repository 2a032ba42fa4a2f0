import asyncio
import io
from contextlib import nullcontext

import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import MetaData
from sqlalchemy.exc import DBAPIError

import srml_pg.alembic
from srml_pg.cli.main import main
from tests.client.drivers import DIALECTS, SYNC_DIALECTS, engine_for
from tests.client.shop import ITEM, TWICE, dump, psql, rules, value
from tests.forms import rule, site_for

MESSAGE = "100% %s %(x)s :name \\:x $$ $srml$ ; 'é'"
TEXT = rules("<!--\ttab -->", TWICE, f'<srml:rule id="odd" assert="qty > 0" message="{MESSAGE}"/>')


def online(conn, migrate, dialect="psycopg"):
    def run(connection):
        context = MigrationContext.configure(connection)
        with context.begin_transaction():
            migrate(Operations(context))

    async def run_awaiting():
        async with engine.connect() as connection:
            await connection.run_sync(run)

    engine = engine_for(dialect, conn)
    if dialect in SYNC_DIALECTS:
        with engine.connect() as connection:
            run(connection)
    else:
        asyncio.run(run_awaiting())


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


@pytest.fixture(params=[*DIALECTS, "offline"])
def run(request, conn, pg_bin):
    def through_psql(migrate):
        done = psql(pg_bin, conn, offline(migrate), PGCLIENTENCODING="UTF8")
        assert done.returncode == 0, done.stderr

    if request.param == "offline":
        return through_psql
    return lambda migrate: online(conn, migrate, request.param)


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


@pytest.mark.parametrize("dialect", ["psycopg2", "psycopg", "asyncpg"])
def test_a_failed_migration_leaves_nothing(conn, dialect):
    def upgrade(op):
        op.install_srml()
        op.load_ruleset("a", rules(TWICE, root="nowhere"))

    with pytest.raises(DBAPIError, match="nowhere") as caught:
        online(conn, upgrade, dialect)
    assert "rules-for root" not in str(caught.value)
    assert value(conn, "SELECT to_regnamespace('srml')") is None


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("autocommit", [False, True])
def test_compiling_sees_the_migration_and_keeps_its_search_path(bare_db, dialect, autocommit):
    def upgrade(op):
        with op.get_context().autocommit_block() if autocommit else nullcontext():
            op.execute('CREATE SCHEMA "it\'s $1"')
            op.execute('SET search_path = "it\'s $1"')
            op.execute(ITEM)
            op.compile_ruleset("shop", TEXT)
            op.execute("INSERT INTO item VALUES (1, 3)")

    online(bare_db, upgrade, dialect)
    assert value(bare_db, 'SELECT twice FROM "it\'s $1".item') == 6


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


@pytest.mark.filterwarnings("ignore:Did not recognize type")  # pytest drops the module's filter.
@pytest.mark.parametrize("name", ["shop", "A long name, which gets a hash"])
def test_autogenerate_keeps_compiled_tables_that_lost_their_comments(request, name):
    site = site_for("compiled", request)
    mine = ("bill", "line", "srml_shop_notes")
    for schema in ("tenant", "public"):
        site.run(f"""CREATE SCHEMA IF NOT EXISTS {schema}; SET search_path = {schema};
            CREATE TABLE bill (id int PRIMARY KEY, total int); CREATE TABLE srml_shop_notes ();
            CREATE TABLE line (id int PRIMARY KEY, bill_id int REFERENCES bill, qty int)""")
        total = rule("bill", "total", target="total", value="sum(line/qty)", mode="correct")
        site.load(total, name=name)
    assert site.admin.execute("DELETE FROM pg_description WHERE description ~ '^srml-pg'").rowcount
    with engine_for("psycopg", site.conn).connect() as connection:
        context = MigrationContext.configure(connection, opts={"include_schemas": True})
        changes = compare_metadata(context, MetaData())
    assert sorted((kind, table.fullname) for kind, table in changes) == [
        ("remove_table", schema + table) for schema in ("", "tenant.") for table in mine
    ]
