"""Models whose objects show the corrections that rules make."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar
from weakref import WeakKeyDictionary, WeakValueDictionary

from django.core import checks
from django.db import connections, models, router, transaction
from django.db.models.signals import class_prepared, post_save
from django.dispatch import receiver

__all__ = ["CorrectedModel"]

_BATCH = 1000

# For each connection, the objects to read again at commit. They go by id(), since two objects of
# one row are equal.
_awaiting_commit: WeakKeyDictionary[Any, WeakValueDictionary[int, CorrectedModel]] = (
    WeakKeyDictionary()
)


class CorrectedModel(models.Model):
    """After `save()`, the saved fields hold what was stored."""

    derived_fields: ClassVar[Sequence[str]] = ()
    """The fields that rules compute from other fields or rows.

    They are also read again when a related object is saved or deleted, and at commit. No other
    field is, because Django cannot tell whether it holds a change that has yet to be saved.
    """

    class Meta:
        abstract = True

    def delete(self, using: Any = None, keep_parents: bool = False) -> tuple[int, dict[str, int]]:
        using = using or router.db_for_write(type(self), instance=self)
        deleted = super().delete(using, keep_parents)
        _after_write(self, using)
        return deleted

    delete.alters_data = True  # type: ignore[attr-defined]

    @classmethod
    def check(cls, **kwargs: Any) -> list[checks.CheckMessage]:
        known = {field.name for field in cls._meta.concrete_fields}
        return super().check(**kwargs) + [
            checks.Error(
                f"derived_fields has {name!r}, which is no field.", obj=cls, id="srml.E001"
            )
            for name in cls.derived_fields
            if name not in known
        ]


@receiver(class_prepared)
def _listen(sender: type[models.Model], **kwargs: Any) -> None:
    # Connected before the project can name the class, so that its receivers see the corrections.
    if issubclass(sender, CorrectedModel):
        post_save.connect(_after_save, sender=sender)


def _after_save(
    instance: CorrectedModel, raw: bool, using: str, update_fields: Any, **kwargs: Any
) -> None:
    if raw:  # A fixture's objects are thrown away.
        return
    saved = [
        field.name
        for field in instance._meta.concrete_fields
        if update_fields is None
        or field.generated
        or not update_fields.isdisjoint((field.name, field.attname))
    ]
    _reread(type(instance), [instance], {*saved, *instance.derived_fields}, using)
    _after_write(instance, using)


def _after_write(instance: CorrectedModel, using: str) -> None:
    stale = [
        other
        for other in _reachable(instance)
        if isinstance(other, CorrectedModel) and other.derived_fields and other._state.db == using
    ]
    _reread_derived((other for other in stale if other is not instance), using)
    connection = connections[using]
    if stale and connection.in_atomic_block:
        # Deferred rules correct at commit. Each write asks for a callback, since a savepoint may
        # take some away, and the first that runs reads for all of them.
        awaiting = _awaiting_commit.setdefault(connection, WeakValueDictionary())
        awaiting.update((id(other), other) for other in stale)

        def after_commit() -> None:
            objects = list(awaiting.values())
            awaiting.clear()
            _reread_derived(objects, using)

        # A failure to read must not look like a failure to commit.
        transaction.on_commit(after_commit, using, robust=True)


def _reachable(start: models.Model) -> Iterator[models.Model]:
    """`start`, and the objects that its cached and prefetched relations lead to. Loads nothing."""
    seen, waiting = {id(start)}, [start]
    while waiting:
        yield (instance := waiting.pop())
        related = list(instance._state.fields_cache.values())
        for prefetched in getattr(instance, "_prefetched_objects_cache", {}).values():
            related += prefetched._result_cache or ()
        for other in related:
            if isinstance(other, models.Model) and id(other) not in seen:
                seen.add(id(other))
                waiting.append(other)


def _reread_derived(instances: Iterable[CorrectedModel], using: str) -> None:
    by_model = defaultdict(list)
    for instance in instances:
        if not instance._state.adding:
            by_model[type(instance)].append(instance)
    for model, same in by_model.items():
        _reread(model, same, set(model.derived_fields), using)


def _reread(
    model: type[models.Model], instances: Sequence[models.Model], names: set[str], using: str
) -> None:
    """Unlike `refresh_from_db`, this keeps the related objects, and leaves deferred fields so."""
    columns = [
        field.attname
        for field in model._meta.concrete_fields
        if field.name in names and any(field.attname in vars(instance) for instance in instances)
    ]
    # A form or a caller may have given the key as text.
    keyed = [(model._meta.pk.to_python(i.pk), i) for i in instances if i.pk is not None]
    for start in range(0, len(keyed) if columns else 0, _BATCH):
        batch = keyed[start : start + _BATCH]
        query = model._base_manager.using(using).filter(pk__in=[key for key, _ in batch])
        stored = {key: row for key, *row in query.order_by().values_list("pk", *columns)}
        for key, instance in batch:
            for column, value in zip(columns, stored.get(key, ()), strict=False):
                # Setting a changed foreign key also forgets the object that it led to.
                if vars(instance).get(column, value) != value:
                    setattr(instance, column, value)
