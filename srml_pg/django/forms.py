"""Model forms that are validated by the database's rules, and store nothing when they are."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from typing import Any

from django.db import DatabaseError, connections, transaction
from django.db.models import ForeignKey, Model
from django.forms import BaseInlineFormSet, ModelForm
from django.forms.models import InlineForeignKeyField
from psycopg.errors import NotNullViolation

from srml_pg.client.violations import violations_of
from srml_pg.client.workers import SET_IMMEDIATE_ON_WORKERS
from srml_pg.django import silent_writes
from srml_pg.django.form_errors import (
    Form,
    FormError,
    Row,
    database_of,
    is_deleted,
    members,
    place,
    rows_of,
)

__all__ = ["RuleForm", "add_errors", "all_valid"]


class RuleForm(ModelForm):  # type: ignore[type-arg]
    """A ModelForm whose last step of validation is to try its write and roll it back."""

    _tried_alone = True

    def full_clean(self) -> None:
        super().full_clean()
        blank = self.empty_permitted and not self.has_changed()
        orphan = any(
            isinstance(field, InlineForeignKeyField) and field.parent_instance._state.adding
            for field in self.fields.values()
        )
        if self._tried_alone and self.is_bound and not (self.errors or blank or orphan):
            _Trial([self]).run()


def all_valid(forms: Sequence[Form]) -> bool:
    """Validate model forms and formsets that will be saved in this order, in one transaction.

    Their writes are tried together, so a deferred rule sees a parent with its children.
    """
    for form in (form for outer in forms for form in members(outer)):
        form._tried_alone = False
    valid = [form.is_valid() for form in forms]  # Each one must get its errors.
    return all(valid) and _Trial(forms).run()


def add_errors(error: BaseException, forms: Sequence[Form]) -> bool:
    """Show on validated forms why saving them was refused. False if it was not a rule's doing.

    Call it outside the `atomic` block that failed.
    """
    errors = place(violations_of(error), list(rows_of(forms)), forms[0])
    for found in errors:
        found.add()
    return bool(errors)


def run_deferred(using: str) -> None:
    connection = connections[using]
    connection.check_constraints()
    if connection.vendor == "postgresql":
        with connection.cursor() as cursor:
            cursor.execute(SET_IMMEDIATE_ON_WORKERS)


class _Trial:
    """Writes what valid forms would, row by row, to learn of every row that is refused."""

    def __init__(self, forms: Sequence[Form]) -> None:
        self.forms = forms
        self.twins = {form: silent_writes.stand_in(instance) for form, instance in rows_of(forms)}
        self.errors: list[FormError] = []
        self.databases: list[str] = []
        self.undo = ExitStack()
        # Django keeps content types for good, so none may be made inside the trial.
        self.content_types = {
            outer: outer.ct_field.related_model.objects.get_for_model(outer.instance).pk
            for outer in forms
            if hasattr(outer, "ct_field") and outer.instance is not None
        }

    def run(self) -> bool:
        with self.undo:
            for form in self.forms:
                # What follows a refused form may depend on its row.
                if not self.errors:
                    self._write(form)
            for using in () if self.errors else self.databases:
                with self._step(using):
                    run_deferred(using)
        for error in dict.fromkeys(self.errors):
            error.add()
        return not self.errors

    def _write(self, outer: Form) -> None:
        for form in members(outer):
            if is_deleted(form, outer):
                if not form.instance._state.adding:
                    with self._step(using := database_of(form.instance)):
                        silent_writes.delete(form.instance, using)
            elif form in self.twins and (form is outer or _formset_saves(outer, form)):
                self._save(form, outer)

    def _save(self, form: Form, outer: Form) -> None:
        twin = self.twins[form]
        for key in (f for f in twin._meta.concrete_fields if isinstance(f, ForeignKey)):
            related = key.get_cached_value(twin, None)
            if related is not None and related._state.adding:  # An earlier form may be saving it.
                setattr(twin, key.name, self._stand_in(related))
        if isinstance(outer, BaseInlineFormSet):
            setattr(twin, outer.fk.name, self._parent(outer))
        elif outer in self.content_types:
            setattr(twin, outer.ct_field.attname, self.content_types[outer])
            setattr(twin, outer.ct_fk_field.attname, self._parent(outer).pk)
        with self._step(using := database_of(twin), form):
            silent_writes.save(twin, using)
            for field in twin._meta.many_to_many:
                if field.name in form.cleaned_data:
                    silent_writes.link(twin, field, form.cleaned_data[field.name], using)

    def _stand_in(self, related: Model) -> Model:
        """Never `related` itself: across a one-to-one field it would keep hold of the twin."""
        same = (twin for form, twin in self.twins.items() if form.instance is related)
        return next(same, None) or copy(related)

    def _parent(self, formset: Form) -> Model:
        parent = self._stand_in(formset.instance)
        if not parent._state.adding:
            return parent
        # Many views give the formset its parent only once that is saved.
        return next(
            (twin for twin in self.twins.values() if isinstance(twin, type(parent))), parent
        )

    @contextmanager
    def _step(self, using: str, saving: Form = None) -> Iterator[None]:
        if using not in self.databases:
            self.databases.append(using)
            self.undo.enter_context(transaction.atomic(using))
            self.undo.callback(transaction.set_rollback, True, using)
        try:
            with transaction.atomic(using):
                yield
        except DatabaseError as error:
            if violations := violations_of(error):
                rows: list[Row] = sorted(self.twins.items(), key=lambda row: row[0] is not saving)
                self.errors += place(violations, rows, self.forms[0])
            elif not self.errors:  # Otherwise it may only follow from the row that is missing.
                if isinstance(error.__cause__, NotNullViolation):
                    error.add_note(
                        "Validating this form tries its write. Set the fields that the form leaves"
                        " out on form.instance before is_valid()."
                    )
                raise


def _formset_saves(formset: Any, form: Form) -> bool:
    """Whether `formset.save()` would save a form that is not marked for deletion."""
    if form in formset.initial_forms:
        return bool(form.has_changed() and not form.instance._state.adding)
    return not formset.edit_only and bool(form.has_changed())
