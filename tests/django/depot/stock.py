"""Rows and form data for the tests."""

from django.db import transaction

from tests.django.depot.models import Crate, Depot


def packed(*quantities, depot=None, code="AB"):
    with transaction.atomic():
        crate = Crate.objects.create(depot=depot or Depot.objects.create(), code=code)
        return crate, [crate.items.create(qty=qty) for qty in quantities]


def rows(*forms, prefix="items"):
    """A formset's data. The forms that have an `id` come first."""
    data = {"TOTAL_FORMS": len(forms), "INITIAL_FORMS": sum("id" in form for form in forms)}
    data |= {f"{n}-{name}": value for n, form in enumerate(forms) for name, value in form.items()}
    return {f"{prefix}-{name}": value for name, value in data.items()}


def errors(*forms):
    """Each error's text, under the name that its input has on the page."""
    found = {}
    for form in forms:
        if hasattr(form, "forms"):
            found |= {form.prefix: list(form.non_form_errors())} | errors(*form.forms)
        else:
            found |= {form.add_prefix(name): list(texts) for name, texts in form.errors.items()}
    return {name: texts for name, texts in found.items() if texts}


def contents(conn):
    tables = conn.execute("SELECT tablename FROM pg_tables WHERE tablename ~ '^(depot|django_adm)'")
    return {t: sorted(conn.execute(f"SELECT r::text FROM {t} r")) for (t,) in tables.fetchall()}
