import asyncio

import pytest
from asgiref.sync import sync_to_async
from django.db import IntegrityError, connection, connections, transaction
from django.db.models import F
from django.db.models.signals import post_save
from django.test.utils import CaptureQueriesContext

from srml_pg import violations_of
from tests.django.depot.models import ColdDepot, Crate, Depot, Item
from tests.django.depot.stock import packed

pytestmark = pytest.mark.usefixtures("depot")


def test_a_save_shows_corrections_up_to_the_grandparent():
    crate, (item, _) = packed(1, 2, code="ab")
    assert (crate.code, item.packed_in, item.weight, crate.weight) == ("AB", "AB", 2, 6)
    item.qty = F("qty") + 4
    item.save()
    assert (item.qty, item.weight, crate.weight, crate.depot.load) == (5, 10, 14, 14)
    item.delete()
    assert (crate.weight, crate.parts, crate.depot.load) == (4, 1, 4)


def test_a_deferred_correction_shows_after_commit():
    crate, _ = packed(1)
    with transaction.atomic():
        with transaction.atomic():
            crate.items.create(qty=9)
            transaction.set_rollback(True)
        crate.items.create(qty=2)
        assert crate.parts == 1
    assert (crate.parts, crate.weight) == (2, 6)


def test_changes_that_are_not_saved_survive():
    crate, (item,) = packed(1)
    crate.code, item.packed_in, item.qty = "mine", "mine", 3
    with transaction.atomic():
        item.save(update_fields=["qty"])
    assert (crate.code, item.packed_in, item.weight, crate.weight) == ("mine", "mine", 6, 6)


def test_prefetched_relatives_take_a_query_for_each_model():
    packed(1, 2, 3)
    depot = Depot.objects.prefetch_related("crates__items").get()
    items = list(depot.crates.all()[0].items.all())
    Item.objects.update(qty=F("qty") + 3)
    with CaptureQueriesContext(connection) as queries:
        depot.save()
    assert sorted(item.weight for item in items) == [8, 10, 12]
    assert [query["sql"].split()[0] for query in queries] == ["UPDATE", *["SELECT"] * 3]


def test_deferred_fields_stay_so_and_a_key_may_be_text():
    key = packed(1)[0].pk
    crate = Crate.objects.only("code").get()
    crate.pk, crate.code = str(key), "cd"
    crate.save()
    assert crate.code == "CD"
    assert "weight" in crate.get_deferred_fields()


def test_an_inheriting_model_and_its_receivers_see_corrections():
    seen = []

    def receiver(instance, **kwargs):
        seen.append(instance.load)

    post_save.connect(receiver, sender=ColdDepot)
    assert ColdDepot.objects.create(load=7, degrees=2).load == 0
    assert seen == [0]


def test_asave():
    _, (item,) = packed(1)

    async def scenario():
        item.qty = 4
        await item.asave()
        await sync_to_async(connections.close_all)()

    asyncio.run(scenario())
    assert item.crate.weight == 8


@pytest.mark.parametrize(("quantities", "rule"), [([0], "some"), ([], "filled")])
def test_violations_of_reads_djangos_errors(quantities, rule):
    with pytest.raises(IntegrityError) as caught:
        packed(*quantities)
    assert [violation.rule for violation in violations_of(caught.value)] == [rule]


def test_a_misspelt_derived_field_fails_the_system_check(monkeypatch):
    assert Item.check() == []
    monkeypatch.setattr(Item, "derived_fields", ["wieght"])
    assert [error.id for error in Item.check()] == ["srml.E001"]
