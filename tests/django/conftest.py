"""Django, set up in this process with the app `depot`, and pointed at a test's own database."""

from contextlib import contextmanager

import django
import pytest
from django.apps import apps
from django.conf import settings
from django.core.management import call_command
from django.db import connection
from django.test import override_settings

from examples.ledger.config import settings as example
from srml_pg.django.operations import CompileRuleSet, LoadRuleSet
from tests.conftest import fresh_database

settings.configure(
    ALLOWED_HOSTS=["testserver"],
    # Until a fixture gives it a server, this leads nowhere.
    DATABASES={
        "default": {"ENGINE": "django.db.backends.postgresql", "HOST": "/nowhere", "NAME": "none"},
        "sqlite": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"},
    },
    INSTALLED_APPS=["tests.django.depot", *example.INSTALLED_APPS[1:]],
    ROOT_URLCONF="examples.ledger.config.urls",
    **{
        name: getattr(example, name)
        for name in ("DEFAULT_AUTO_FIELD", "MIDDLEWARE", "SECRET_KEY", "STATIC_URL", "TEMPLATES")
    },
)
django.setup()


@contextmanager
def pointed_at(conn):
    info = conn.info
    place = {"HOST": info.host, "PORT": info.port, "USER": info.user, "NAME": info.dbname}
    connection.settings_dict.update(place)
    try:
        yield
    finally:
        connection.close()
        connection.settings_dict["HOST"] = "/nowhere"


@pytest.fixture
def point_at():
    return pointed_at


@pytest.fixture(scope="module", params=["extension", "compiled"])
def depot_database(request, pg_server):
    compiled = request.param == "compiled"
    template = None if compiled else request.getfixturevalue("srml_template")
    with fresh_database(pg_server, template) as conn, pointed_at(conn):
        with connection.schema_editor() as editor:
            for model in apps.get_models():
                if model._meta.managed and not model._meta.proxy:
                    editor.create_model(model)
            operation = (CompileRuleSet if compiled else LoadRuleSet)(
                "depot", "rules.xml", previous=None
            )
            operation.database_forwards("depot", editor, None, None)
        yield conn


@pytest.fixture
def depot(depot_database, tmp_path):
    """Another connection to the depot's database, whose tables are empty."""
    with override_settings(MEDIA_ROOT=tmp_path):
        yield depot_database
    call_command("flush", interactive=False, inhibit_post_migrate=True, reset_sequences=False)
    apps.get_model("contenttypes.ContentType").objects.clear_cache()
