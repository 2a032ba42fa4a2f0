"""The statements that saving a form would send, and nothing else that saving does.

A rollback undoes a statement. It does not undo a stored upload, or a mail that a signal's receiver
or an overridden `save()` has sent. Django has no public way to write without those, so this module
is the one that calls its private methods.
"""

from __future__ import annotations

from collections.abc import Iterable
from copy import copy
from typing import Any

from django.db.models import FileField, ManyToManyField, Model
from django.db.models.deletion import Collector


def stand_in(instance: Model) -> Model:
    """A copy to be saved in place of `instance`, which must not get a key or a timestamp."""
    twin = copy(instance)
    for field in twin._meta.concrete_fields:
        if isinstance(field, FileField):
            file = getattr(instance, field.attname)
            name = file.name
            if file and not file._committed:
                wanted = field.generate_filename(twin, name)
                name = field.storage.get_available_name(wanted, max_length=field.max_length)
            vars(twin)[field.attname] = name  # A mere name counts as a file that is stored.
    return twin


def save(twin: Any, using: str) -> None:
    model = twin._meta.concrete_model
    twin._prepare_related_fields_for_save(operation_name="save")
    inserted = twin._save_parents(model, using, update_fields=None, force_insert=())
    twin._save_table(cls=model, force_insert=inserted, using=using)
    twin._state.adding, twin._state.db = False, using


def link(
    twin: Model, field: ManyToManyField[Any, Any], others: Iterable[Model], using: str
) -> None:
    """Make `others` the objects that a many-to-many field leads to."""
    through: Any = field.remote_field.through
    wanted = {other.pk: other for other in others}
    ends = [(field.m2m_field_name(), field.m2m_reverse_field_name())]
    if field.remote_field.symmetrical:
        ends.append(ends[0][::-1])
    for near, far in ends:
        links = through._base_manager.using(using).filter(**{near: twin})
        links.exclude(**{f"{far}__in": list(wanted.values())})._raw_delete(using)
        present = set(links.values_list(f"{far}__pk", flat=True))
        links.bulk_create(
            through(**{near: twin, far: other}) for pk, other in wanted.items() if pk not in present
        )


def delete(instance: Model, using: str) -> None:
    """Delete the row, and do to other rows what their `on_delete` says, in Django's order."""

    def rows(model: type[Model], instances: Iterable[Model]) -> Any:
        return model._base_manager.using(using).filter(pk__in=[i.pk for i in instances])

    collector: Any = Collector(using, origin=instance)
    collector.collect([instance])
    collector.sort()
    for query in collector.fast_deletes:
        query._raw_delete(using)
    for (field, value), batches in collector.field_updates.items():
        for batch in batches:
            rows(field.model, batch).update(**{field.name: value})
    for model, instances in collector.data.items():
        rows(model, instances)._raw_delete(using)
