import pytest
from django.db import NotSupportedError, connection, connections, migrations, models
from django.db.migrations.state import ProjectState
from django.db.migrations.writer import OperationWriter
from django.test import override_settings

from srml_pg.django import operations as ops
from tests.client.shop import dump, value
from tests.forms import refused, rule, rule_file, site_for

TOTAL = rule("depot_box", "total", target="total", value="sum(depot_part/qty)", mode="correct")
SOME = rule("depot_part", "some", check="qty > 0", message="100% %s")
TABLES = [
    migrations.CreateModel(
        "Box", [("id", models.AutoField(primary_key=True)), ("total", models.IntegerField())]
    ),
    migrations.CreateModel(
        "Part",
        [
            ("id", models.AutoField(primary_key=True)),
            ("box", models.ForeignKey("depot.Box", models.CASCADE)),
            ("qty", models.IntegerField()),
        ],
    ),
]
KINDS = {
    "extension": (ops.LoadRuleSet, ops.DropRuleSet),
    "compiled": (ops.CompileRuleSet, ops.DropCompiledRuleSet),
}


class History:
    """Applies migrations one after another, and takes them back."""

    def __init__(self):
        self.state, self.applied = ProjectState(), []

    def apply(self, *operations, atomic=True, **options):
        migration = migrations.Migration("step", "depot")
        migration.operations, migration.atomic = operations, atomic
        before = self.state.clone()
        with connection.schema_editor(atomic=atomic, **options) as editor:
            self.state = migration.apply(before.clone(), editor, **options)
        self.applied.append((migration, before))
        return editor

    def undo(self):
        migration, self.state = self.applied.pop()
        with connection.schema_editor(atomic=migration.atomic) as editor:
            migration.unapply(self.state.clone(), editor)


@pytest.fixture
def files(tmp_path):
    (tmp_path / "1.xml").write_text(rule_file(TOTAL))
    (tmp_path / "2.xml").write_text(rule_file(TOTAL, SOME))
    return tmp_path / "1.xml", tmp_path / "2.xml"


def total_after(conn, qty):
    with conn.transaction(force_rollback=True):
        conn.execute("INSERT INTO depot_box VALUES (1, 0)")
        conn.execute("INSERT INTO depot_part (box_id, qty) VALUES (1, %s)", [qty])
        return value(conn, "SELECT total FROM depot_box")


def assert_both_rules(conn):
    assert total_after(conn, 3) == 3
    bad = "INSERT INTO depot_box VALUES (1, 0); INSERT INTO depot_part (box_id, qty) VALUES (1, 0)"
    assert refused(conn, bad)[0]["message"] == "100% %s"


@pytest.mark.parametrize("form", KINDS)
@pytest.mark.parametrize("atomic", [True, False])
def test_there_and_back(form, atomic, request, point_at, files, pg_bin):
    site, history, (load, drop) = site_for(form, request), History(), KINDS[form]
    first, second = files
    with point_at(site.conn):
        history.apply(*TABLES, load("boxes", first, previous=None), atomic=atomic)
        assert total_after(site.conn, -1) == -1
        history.apply(load("boxes", second, previous=first), atomic=atomic)
        assert_both_rules(site.conn)
        history.apply(
            drop("boxes", previous=second),
            migrations.AlterField("Part", "qty", models.BigIntegerField()),
            load("boxes", second, previous=None),
        )
        assert_both_rules(site.conn)
        history.apply(drop("boxes", previous=second), atomic=atomic)
        assert total_after(site.conn, -1) == 0
        for _ in range(2):
            history.undo()
            assert_both_rules(site.conn)
        history.undo()
        assert total_after(site.conn, -1) == -1
        history.undo()
    assert "depot_" not in dump(pg_bin, site.admin, "--schema-only")


def test_installing_and_enforcement(bare_db, point_at, files, pg_bin):
    before, history = dump(pg_bin, bare_db), History()
    first, second = files
    with point_at(bare_db):
        warn = ops.LoadRuleSet("boxes", first, previous=None, enforcement="warn")
        history.apply(ops.InstallSrml(), *TABLES, warn)
        options = {"enforcement": "enforce", "previous_enforcement": "warn"}
        history.apply(ops.LoadRuleSet("boxes", second, previous=first, **options))
        assert_both_rules(bare_db)
        history.undo()
        assert value(bare_db, "SELECT enforcement FROM srml.rulesets") == "warn"
        history.undo()
    assert dump(pg_bin, bare_db) == before


def test_installing_the_same_build_takes_no_superuser(request, point_at, files):
    site = site_for("extension", request)
    with point_at(site.conn):
        History().apply(ops.InstallSrml(), *TABLES, ops.LoadRuleSet("b", files[1], previous=None))
    assert_both_rules(site.conn)


def test_sqlmigrate(bare_db, point_at, files):
    with point_at(bare_db):
        operations = (ops.InstallSrml(), *TABLES, ops.LoadRuleSet("b", files[1], previous=None))
        script = History().apply(*operations, collect_sql=True).collected_sql
        compiling = ops.CompileRuleSet("b", files[1], previous=None)
        unwritten = History().apply(compiling, collect_sql=True).collected_sql
    assert "CANNOT BE WRITTEN AS SQL" in unwritten[-1]
    assert value(bare_db, "SELECT to_regnamespace('srml')") is None
    bare_db.execute("\n".join(["BEGIN;", *script, "COMMIT;"]))
    assert_both_rules(bare_db)


def test_another_kind_of_database_is_refused_unless_a_router_leaves_it_out():
    class Router:
        def allow_migrate(self, db, app_label, **hints):
            return db == "default"

    with connections["sqlite"].schema_editor() as editor:
        with pytest.raises(NotSupportedError, match="is SQLite"):
            ops.InstallSrml().database_forwards("depot", editor, None, None)
        with override_settings(DATABASE_ROUTERS=[Router()]):
            ops.InstallSrml().database_forwards("depot", editor, None, None)


def test_squashing_can_write_the_operations():
    text, imports = OperationWriter(ops.LoadRuleSet("a", "2.xml", previous="1.xml")).serialize()
    names = {}
    exec("\n".join([*imports, f"(operation,) = {text.strip()}"]), names)
    assert vars(names["operation"]).items() >= {"source": "2.xml", "previous": "1.xml"}.items()


@pytest.mark.parametrize("form", KINDS)
def test_alter_field_drops_a_foreign_key_and_adds_it_again(form, request, point_at, files):
    site, history, (load, _) = site_for(form, request), History(), KINDS[form]
    key = "SELECT oid FROM pg_constraint WHERE conrelid = 'depot_part'::regclass AND contype = 'f'"
    with point_at(site.conn):
        history.apply(*TABLES)
        optional = models.ForeignKey("depot.Box", models.CASCADE, null=True)
        history.apply(migrations.AlterField("Part", "box", optional))
        history.apply(load("boxes", files[1], previous=None))
        before = site.value(key)
        # With a default Django also updates the rows while the key is gone, which only the
        # extension allows.
        change = {"null": True, "db_index": False} if site.compiled else {"default": 1}
        field = models.ForeignKey("depot.Box", models.CASCADE, **change)
        history.apply(migrations.AlterField("Part", "box", field))
        assert site.value(key) != before
        assert_both_rules(site.conn)
