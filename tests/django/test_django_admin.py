import pytest
from django.contrib.auth.models import Permission, User
from django.contrib.contenttypes.models import ContentType
from django.contrib.messages import get_messages
from django.core.files.uploadedfile import SimpleUploadedFile
from django.db import connection
from django.test import Client
from lxml import html

from tests.django.depot.models import Crate, Depot, Item
from tests.django.depot.stock import contents, packed, rows


@pytest.fixture
def client(depot):
    # As after `migrate`. One that a refused request made would stay in Django's cache.
    ContentType.objects.get_for_models(Crate, Item)
    client = Client()
    client.force_login(User.objects.create_superuser("keeper"))
    return client


@pytest.fixture(params=[False, True], ids=["autocommit", "ATOMIC_REQUESTS"])
def either_way(request, monkeypatch):
    monkeypatch.setitem(connection.settings_dict, "ATOMIC_REQUESTS", request.param)


def shown(response):
    """The page's errors, by the input that each stands beside, and its messages."""
    assert response.status_code == 200
    page, found = html.fromstring(response.content), {}
    for errors in page.find_class("errorlist"):
        place = errors.get("id", "page").removeprefix("id_").removesuffix("_error")
        found.setdefault(place, []).extend(item.text for item in errors)
    for message in page.xpath("//ul[@class='messagelist']/li"):
        found.setdefault(message.get("class"), []).append(message.text)
    return found


@pytest.mark.usefixtures("either_way")
def test_adding_with_inlines(depot, client):
    Depot.objects.create(capacity=50)
    before = contents(depot)

    def add(code, *quantities):
        data = {"code": code} | rows(*({"qty": qty} for qty in quantities))
        return shown(client.post("/admin/depot/crate/add/", data, follow=True))

    assert add("a", 1) == {"code": ["Short"]}
    assert add("ab", 1, "", 0, 2) == {"items-2-qty": ["100% of <0> is too few"]}
    assert set() < set(add("ab", 1, 2, 1)) <= {"items-0-qty", "items-2-qty"}
    assert add("ab") == {"page": ["Empty"]}
    assert add("ab", 40) == {"page": ["Weight: Heavy"]}
    assert add("ab", 30) == {"page": ["Full"]}
    assert contents(depot) == before
    assert list(add("ab", 1, 2)) == ["success"]
    assert Crate.objects.values_list("code", "weight", "parts").get() == ("AB", 6, 2)


def test_changing_and_deleting_inlines(depot, client):
    crate, (one, two) = packed(1, 2)
    before = contents(depot)

    def change(first, second, **main):
        data = {"code": "ab"} | rows({"id": one.pk, **first}, {"id": two.pk, **second}) | main
        return shown(client.post(f"/admin/depot/crate/{crate.pk}/change/", data, follow=True))

    assert list(change({"qty": 1}, {"qty": 0})) == ["items-1-qty"]
    assert change({"qty": 1, "DELETE": "on"}, {"qty": 2}, sealed="on") == {"page": ["Sealed"]}
    assert change({"qty": 1, "DELETE": "on"}, {"qty": 2, "DELETE": "on"}) == {"page": ["Empty"]}
    assert list(change({"qty": 1}, {"qty": 0}, _saveasnew="on")) == ["items-1-qty"]
    assert contents(depot) == before
    assert list(change({"qty": 2}, {"qty": 1})) == ["success"]


def test_a_violation_in_an_inline_that_is_only_viewed_goes_to_the_top(depot, client):
    crate, (one,) = packed(1)
    user = User.objects.create_user("packer", is_staff=True)
    for model, name in ((Crate, "change_crate"), (Item, "view_item"), (Item, "add_item")):
        kind = ContentType.objects.get_for_model(model)
        user.user_permissions.add(Permission.objects.create(content_type=kind, codename=name))
    client.force_login(user)
    data = {"code": "ab"} | rows({"id": one.pk}, {"qty": 1})
    response = client.post(f"/admin/depot/crate/{crate.pk}/change/", data)
    assert shown(response) == {"page": ["Twice 1"], "items-1-qty": ["Twice 1"]}


def test_an_upload_gets_no_error_of_its_own(client):
    Depot.objects.create()
    large = SimpleUploadedFile("m.txt", b"x" * 3_000_000)  # It is moved, not copied, into place.
    response = client.post("/admin/depot/crate/add/", {"code": "ab", "manifest": large} | rows())
    assert shown(response) == {"page": ["Empty"]}


@pytest.mark.usefixtures("either_way")
def test_the_list_and_the_delete_pages(depot, client):
    _, (one, two) = packed(1, 2)
    Crate.objects.update(sealed=True)
    before = contents(depot)

    def post(data, page=""):
        return shown(client.post(f"/admin/depot/item/{page}", data, follow=True))

    def edit(first, second):
        forms = rows({"id": two.pk, "qty": second}, {"id": one.pk, "qty": first}, prefix="form")
        return post(forms | {"_save": "on"})

    assert list(edit(0, 3)) == ["form-1-qty"]
    assert set() < set(edit(3, 3)) <= {"form-0-qty", "form-1-qty"}
    assert edit(40, 2) == {"page": ["Heavy"]}
    assert post({"post": "yes"}, f"{one.pk}/delete/") == {"error": ["Sealed"]}
    chosen = {"_selected_action": [one.pk, two.pk]}
    assert post(chosen | {"action": "delete_selected", "post": "yes"}) == {"error": ["Sealed"]}
    assert post(chosen | {"action": "empty", "index": 0})["error"][0] == "100% of <0> is too few"
    assert contents(depot) == before
    assert list(edit(2, 1)) == ["success"]


def test_a_deletion_that_a_deferred_rule_refuses_is_not_announced(client):
    _, (item,) = packed(1)
    response = client.post(f"/admin/depot/item/{item.pk}/delete/", {"post": "yes"})
    assert [str(message) for message in get_messages(response.wsgi_request)] == ["Empty"]
    assert Item.objects.get() == item


def test_other_errors_are_still_errors(depot, client):
    crate, _ = packed(1)
    depot.execute("ALTER TABLE depot_item ADD CONSTRAINT not_13 CHECK (qty <> 13)")
    with pytest.raises(Exception, match="not_13"):
        client.post("/admin/depot/item/add/", {"crate": crate.pk, "qty": 13})
