"""The entry for `INSTALLED_APPS`."""

from django.apps import AppConfig


class SrmlConfig(AppConfig):
    name = "srml_pg.django"
    label = "srml_pg"
    verbose_name = "srml-pg"
