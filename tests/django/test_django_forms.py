from random import Random

import pytest
from django.contrib.contenttypes.forms import generic_inlineformset_factory
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import IntegrityError, connection, connections, transaction
from django.db.models import signals
from django.forms import inlineformset_factory, modelform_factory, modelformset_factory

from srml_pg.django.forms import RuleForm, add_errors, all_valid
from tests.django.depot.models import Claim, ColdDepot, Crate, Depot, Item, Label, Note, Permit, Tag
from tests.django.depot.stock import contents, errors, packed, rows

pytestmark = pytest.mark.usefixtures("depot")

CrateForm = modelform_factory(Crate, RuleForm, fields=["depot", "code", "tags", "manifest"])
DepotForm = modelform_factory(Depot, RuleForm, fields=["capacity"])
PermitForm = modelform_factory(Permit, RuleForm, fields=["years", "scan"])
ItemForm = modelform_factory(Item, RuleForm, fields=["crate", "qty"])
Items = inlineformset_factory(Crate, Item, RuleForm, fields=["qty"])


@pytest.mark.parametrize(
    ("qty", "expected"),
    [
        (2, {}),
        (0, {"qty": ["100% of <0> is too few"]}),
        (40, {"__all__": ["Heavy"]}),
        (20, {"__all__": ["Full"]}),
        ("many", {"qty": ["Enter a whole number."]}),
    ],
)
@pytest.mark.parametrize("adding", [True, False])
def test_a_form_alone(depot, qty, expected, adding):
    crate, (_, item) = packed(1, 3, depot=Depot.objects.create(capacity=20))
    before = contents(depot)
    form = ItemForm({"crate": crate.pk, "qty": qty}, instance=None if adding else item)
    assert (form.is_valid(), errors(form)) == (not expected, expected)
    assert contents(depot) == before
    assert (form.instance.pk is None, form.instance._state.adding) == (adding, adding)
    if not expected:
        assert form.save().weight == 4


def test_a_violation_in_another_row_of_the_table_is_not_the_fields():
    crate, _ = packed(1)
    form = ItemForm({"crate": crate.pk, "qty": 1})
    assert errors(form) == {"qty": ["Twice 1"], "__all__": ["Twice 1"]}
    assert form.has_error("qty", code="unique_qty")


def test_a_parent_with_its_children(depot):
    north = Depot.objects.create()
    before = contents(depot)

    def tried(code, *quantities, linked=True):
        data = {"depot": north.pk, "code": code} | rows(*({"qty": qty} for qty in quantities))
        form = CrateForm(data)
        formset = Items(data, instance=form.instance if linked else None)
        assert all_valid([form, formset]) == (not errors(form, formset))
        return errors(form, formset)

    assert tried("ab", 1, "", 2) == tried("ab", 1, linked=False) == {}
    assert tried("a", 1) == {"code": ["Short"]}
    assert tried("ab") == {"__all__": ["Empty"]}
    assert tried("ab", 20, 21) == {"__all__": ["Weight: Heavy"]}
    assert list(tried("ab", 1, 0, 2, -1)) == ["items-1-qty", "items-3-qty"]
    assert set() < set(tried("ab", 1, 2, 1)) <= {"items-0-qty", "items-2-qty"}
    assert contents(depot) == before


@pytest.mark.parametrize(("years", "expected"), [(2, {}), (3, {"years": ["Long"]})])
def test_a_form_whose_object_refers_to_that_of_an_earlier_form(years, expected):
    first = DepotForm({"capacity": 20})
    second = PermitForm({"years": years}, instance=Permit(depot=first.instance))
    assert (all_valid([first, second]), errors(second)) == (not expected, expected)
    assert second.instance.depot is first.instance
    assert first.instance.permit is second.instance
    assert (first.instance.pk, second.instance.depot_id) == (None, None)


def test_a_parent_is_not_left_with_the_copy_of_its_only_child():
    north = Depot.objects.create()
    formsets = inlineformset_factory(Depot, Permit, fields=["years"])
    formset = formsets(rows({"years": 1}, prefix="permit"), instance=north)
    assert all_valid([formset])
    assert north.permit is formset[0].instance


@pytest.mark.parametrize("adding", [True, False])
def test_a_generic_inline_formset(adding):
    form = DepotForm({"capacity": 1}, instance=None if adding else Depot.objects.create())
    formsets = generic_inlineformset_factory(Note, RuleForm, fields=["text"])
    data = rows({"text": "dry"}, {"text": "x"}, prefix="notes")
    formset = formsets(data, instance=form.instance, prefix="notes")
    assert not all_valid([form, formset])
    assert errors(formset) == {"notes-1-text": ["Terse"]}


def test_an_uploads_name_is_shortened_as_saving_would():
    scan = SimpleUploadedFile("a-name-that-just-fits.txt", b"granted")
    form = PermitForm({"years": 1}, {"scan": scan}, instance=Permit(depot=Depot.objects.create()))
    assert form.is_valid()
    assert len(form.save().scan.name) == 30


def test_each_row_is_tried_in_the_database_that_would_store_it():
    crate, _ = packed(1)
    with connections["sqlite"].schema_editor() as editor:
        editor.create_model(Depot)
    unruled = Depot.objects.using("sqlite")
    data = rows({"id": unruled.create().pk, "capacity": -1}, prefix="form")
    formset = modelformset_factory(Depot, fields=["capacity"])(data, queryset=unruled)
    form = ItemForm({"crate": crate.pk, "qty": 0})
    assert all_valid([formset])
    assert not all_valid([DepotForm({"capacity": -2}, instance=unruled.get()), form])
    assert errors(formset, form) == {"qty": ["100% of <0> is too few"]}
    assert unruled.get().capacity == 100
    with connections["sqlite"].schema_editor() as editor:
        editor.delete_model(Depot)


def test_deleting_follows_on_delete():
    crate, (item,) = packed(1)
    Label.objects.create(item=item)
    Claim.objects.create(item=item)
    gone = {"id": item.pk, "qty": 1, "DELETE": "on"}
    assert all_valid([Items(rows(gone, {"qty": 1}), instance=crate)])
    assert not all_valid([formset := Items(rows(gone), instance=crate)])
    assert (formset.is_valid(), errors(formset)) == (False, {"items": ["Empty"]})
    assert Label.objects.get().item == Claim.objects.get().item == item


def test_many_to_many_fields():
    crate, _ = packed(1)
    a, b, c, retired = (Tag.objects.create(name=n).pk for n in ("a", "b", "c", "retired"))
    crate.tags.set([a, b])

    def tried(*tags):
        return errors(
            CrateForm({"depot": crate.depot_id, "code": "ab", "tags": tags}, instance=crate)
        )

    assert tried(b, c) == {}
    assert tried(a, b, c) == {"code": ["Tags"]}
    assert tried(retired) == {"tags": ["Retired"]}
    assert {tag.pk for tag in crate.tags.all()} == {a, b}


def test_a_symmetrical_link_is_tried_in_both_directions():
    first, other = Depot.objects.create(pk=0), Depot.objects.create()
    form = modelform_factory(Depot, RuleForm, fields=["routes"])
    assert errors(form({"routes": [other.pk]})) == {}
    assert errors(form({"routes": [other.pk]}, instance=first)) == {"routes": ["No way back"]}


def test_a_row_whose_key_is_withheld():
    crate, _ = packed(1)
    with transaction.atomic(), connection.cursor() as cursor:
        cursor.execute("""CREATE ROLE packer; GRANT ALL ON depot_item, depot_crate TO packer;
                          ALTER TABLE depot_item ENABLE ROW LEVEL SECURITY;
                          CREATE POLICY everyone ON depot_item USING (true);
                          SET LOCAL ROLE packer""")
        found = errors(ItemForm({"crate": crate.pk, "qty": 0}))
        transaction.set_rollback(True)
    assert found == {"qty": ["100% of <?> is too few"]}


def test_an_inherited_field():
    form = modelform_factory(ColdDepot, RuleForm, fields=["capacity", "degrees"])
    assert errors(form({"capacity": 1, "degrees": 2})) == {}
    assert errors(form({"capacity": -1, "degrees": 2})) == {"capacity": ["Full"]}


def test_validating_sends_no_signal_and_stores_no_upload(tmp_path):
    crate, (item,) = packed(1)
    Label.objects.create(item=item)
    data = {"depot": crate.depot_id, "code": "ab", "tags": [Tag.objects.create().pk]}
    data |= rows({"id": item.pk, "qty": 1, "DELETE": "on"}, {"qty": 2})
    form = CrateForm(data, {"manifest": SimpleUploadedFile("m.txt", b"nuts")}, instance=crate)
    heard = []

    def receiver(signal, **kwargs):
        heard.append(signal)

    for name in ("pre_save", "post_save", "pre_delete", "post_delete", "m2m_changed"):
        getattr(signals, name).connect(receiver)
    assert all_valid([form, Items(data, instance=crate)])
    assert (heard, list(tmp_path.iterdir())) == ([], [])
    form.save()
    assert signals.m2m_changed in heard
    assert (tmp_path / "m.txt").read_bytes() == b"nuts"


def test_the_surrounding_transaction_goes_on_as_it_was():
    with transaction.atomic():
        crate = Crate.objects.create(depot=Depot.objects.create(), code="ab")
        assert not ItemForm({"crate": crate.pk, "qty": 0}).is_valid()
        assert ItemForm({"crate": crate.pk, "qty": 1}).is_valid()
        other = Crate.objects.create(depot=crate.depot, code="cd")  # "filled" is still deferred.
        for each in (crate, other):
            each.items.create(qty=1)
    assert Item.objects.count() == 2


def test_a_field_that_the_view_would_fill_in_later_is_asked_for():
    form = modelform_factory(Item, RuleForm, fields=["qty"])
    with pytest.raises(IntegrityError, match=r"form\.instance before is_valid"):
        form({"qty": 1}).is_valid()
    assert form({"qty": 2}, instance=Item(crate=packed(1)[0])).is_valid()


def test_a_save_that_loses_a_race(depot):
    crate, (item, _) = packed(1, 2)
    form = ItemForm({"crate": crate.pk, "qty": 3}, instance=item)
    assert form.is_valid()
    depot.execute("UPDATE depot_item SET qty = 3 WHERE qty = 2")
    with pytest.raises(IntegrityError) as caught, transaction.atomic():
        form.save()
    assert not add_errors(IntegrityError("another"), [form])
    assert add_errors(caught.value, [form])
    assert errors(form)["qty"] == ["Twice 3"]


def test_forms_are_valid_exactly_when_they_can_be_saved():
    random, verdicts = Random(7), []
    crate, _ = packed(1, 2, depot=Depot.objects.create(capacity=40))
    formsets = modelformset_factory(Item, fields=["crate", "qty"], can_delete=True)
    for _ in range(30):
        forms = [
            {"id": item.pk, "qty": item.qty, **random.choice([{}, {}, {"DELETE": "on"}])}
            for item in Item.objects.order_by("id")
        ] + [{"qty": 1}] * random.randint(0, 1)
        random.choice(forms)["qty"] = random.choice([0, 1, 2, 3, 5, 19, 31])
        data = rows(*({"crate": crate.pk} | form for form in forms), prefix="form")
        verdicts.append(all_valid([formsets(data)]))
        try:
            with transaction.atomic():
                formsets(data).save()
        except IntegrityError:
            assert not verdicts[-1], data
        else:
            assert verdicts[-1], data
    assert 5 < sum(verdicts) < 25
