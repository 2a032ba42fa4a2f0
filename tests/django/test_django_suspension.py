from contextlib import contextmanager

import pytest
from django.core.management import CommandError, call_command
from django.core.serializers import serialize
from django.db import IntegrityError, ProgrammingError, connection, transaction

from srml_pg.django.suspension import rules_suspended
from tests.django.depot.models import Crate, Depot, Item
from tests.django.depot.stock import contents, packed


@pytest.fixture
def item(depot):
    """An item in a sealed crate, whose code has changed since the item was stamped with it."""
    _, (item, _) = packed(1, 2)
    Crate.objects.update(code="NEW", sealed=True)
    return item


def flush():
    call_command("flush", interactive=False, inhibit_post_migrate=True)


def assert_guarded():
    with pytest.raises(IntegrityError, match="Sealed"), transaction.atomic():
        Item.objects.filter(qty=1).delete()


@contextmanager
def as_a_clerk():
    with transaction.atomic(), connection.cursor() as cursor:
        for table in connection.introspection.django_table_names():
            cursor.execute(f"GRANT ALL ON {table} TO public")
        cursor.execute("CREATE ROLE clerk; SET LOCAL ROLE clerk")
        yield
        transaction.set_rollback(True)


@pytest.mark.usefixtures("item")
def test_a_dump_loads_as_it_was_after_a_flush(depot, tmp_path):
    before, file = contents(depot), tmp_path / "depot.json"
    call_command("dumpdata", "depot", output=file, verbosity=0)
    flush()
    assert not any(contents(depot).values())
    with transaction.atomic():  # As a TestCase loads its fixtures.
        call_command("loaddata", file, verbosity=0)
        assert_guarded()
    assert contents(depot) == before


@pytest.mark.usefixtures("item")
def test_serialized_rollback(depot):
    before = contents(depot)
    text = serialize("json", [*Item.objects.all(), *Crate.objects.all(), *Depot.objects.all()])
    flush()
    connection.creation.deserialize_db_from_string(text)
    assert contents(depot) == before


def test_invariants_hold_for_a_fixture(item, tmp_path):
    (file := tmp_path / "bad.json").write_text(
        f'[{{"model": "depot.item", "fields": {{"crate": "{item.crate_id}", "qty": 2}}}}]'
    )
    with transaction.atomic():
        with pytest.raises(IntegrityError, match="Twice 2"):
            call_command("loaddata", file, verbosity=0)
        assert_guarded()
    assert Item.objects.count() == 2


def test_a_block_suspends_only_the_models_that_it_names(item):
    with rules_suspended(Crate):
        assert_guarded()
    with rules_suspended(Item):
        Item.objects.filter(qty=2).delete()
    assert Crate.objects.get().weight == 2
    assert_guarded()


def test_an_inner_block_does_not_end_the_outer_one(item):
    with transaction.atomic():
        with rules_suspended(Item):
            with rules_suspended():
                pass
            Item.objects.filter(qty=2).delete()
        assert_guarded()


@pytest.mark.usefixtures("item")
def test_only_the_owner_can():
    with as_a_clerk():
        with pytest.raises(ProgrammingError, match="must be owner"), rules_suspended(Item):
            pass
        with pytest.raises(CommandError) as caught:
            call_command("flush", interactive=False, reset_sequences=False)
        assert "Sealed" in str(caught.value.__cause__)


@pytest.mark.usefixtures("item")
def test_a_function_of_that_name_from_another_role_is_not_called():
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("""CREATE ROLE guest;
                          CREATE FUNCTION srml_x_suspend(regclass) RETURNS int RETURN 1 / 0;
                          ALTER FUNCTION srml_x_suspend OWNER TO guest""")
        flush()
        assert not Item.objects.exists()
        transaction.set_rollback(True)
