"""The entry for `INSTALLED_APPS`, which makes `flush` and fixtures work under rules."""

from django.apps import AppConfig
from django.db import connections
from django.db.backends.signals import connection_created

from srml_pg.django.suspension import suspend_for_flush_and_fixtures


class SrmlConfig(AppConfig):
    name = "srml_pg.django"
    label = "srml_pg"
    verbose_name = "srml-pg"

    def ready(self) -> None:
        connection_created.connect(suspend_for_flush_and_fixtures)
        for connection in connections.all(initialized_only=True):
            suspend_for_flush_and_fixtures(connection)
