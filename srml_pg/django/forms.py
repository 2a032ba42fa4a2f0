"""Model forms that are validated by the database's rules, and store nothing when they are."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from django.db import DatabaseError, connections, router, transaction
from django.db.models import Model
from django.forms import BaseFormSet, BaseInlineFormSet, ModelForm
from django.forms.models import InlineForeignKeyField
from psycopg.errors import NotNullViolation

from srml_pg.client.violations import violations_of
from srml_pg.client.workers import SET_IMMEDIATE_ON_WORKERS
from srml_pg.django import silent_writes
from srml_pg.django.form_errors import Form, FormError, Row, is_deleted, members, place, rows_of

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
    return all(valid) and (not forms or _Trial(forms).run())


def add_errors(error: BaseException, forms: Sequence[Form]) -> bool:
    """Show on validated forms why saving them was refused. False if it was not a rule's doing.

    Call it outside the `atomic` block that failed.
    """
    errors = place(violations_of(error), list(rows_of(forms)), forms[0], _database(forms[0]))
    for found in errors:
        found.add()
    return bool(errors)


def _database(form: Form) -> str:
    if isinstance(form, BaseFormSet):
        parent = getattr(form, "instance", None)
        return router.db_for_write(form.model, instance=parent)  # type: ignore[attr-defined]
    return router.db_for_write(type(form.instance), instance=form.instance)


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
        self.using = _database(forms[0])
        self.twins = {form: silent_writes.stand_in(instance) for form, instance in rows_of(forms)}
        self.errors: list[FormError] = []

    def run(self) -> bool:
        with transaction.atomic(self.using):
            for form in self.forms:
                # What follows a refused form may depend on its row.
                if not self.errors:
                    self._write(form)
            if not self.errors:
                with self._step():
                    run_deferred(self.using)
            transaction.set_rollback(True, self.using)
        for error in dict.fromkeys(self.errors):
            error.add()
        return not self.errors

    def _write(self, outer: Form) -> None:
        for form in members(outer):
            if is_deleted(form, outer):
                if not form.instance._state.adding:
                    with self._step():
                        silent_writes.delete(form.instance, self.using)
            elif form in self.twins and (form is outer or _formset_saves(outer, form)):
                with self._step(form):
                    self._save(form, outer)

    def _save(self, form: Form, outer: Form) -> None:
        twin = self.twins[form]
        if isinstance(outer, BaseInlineFormSet):
            setattr(twin, outer.fk.name, self._parent(outer))
        silent_writes.save(twin, self.using)
        for field in twin._meta.many_to_many:
            if field.name in form.cleaned_data:
                silent_writes.link(twin, field, form.cleaned_data[field.name], self.using)

    def _parent(self, formset: Form) -> Model:
        """The stand-in for an inline formset's parent, if that has yet to be stored."""
        parent: Model = formset.instance
        if not parent._state.adding:
            return parent
        same = (twin for form, twin in self.twins.items() if form.instance is parent)
        # Many views give the formset its parent only once that is saved.
        alike = (twin for twin in self.twins.values() if isinstance(twin, type(parent)))
        return next(same, None) or next(alike, parent)

    @contextmanager
    def _step(self, saving: Form = None) -> Iterator[None]:
        try:
            with transaction.atomic(self.using):
                yield
        except DatabaseError as error:
            if violations := violations_of(error):
                rows: list[Row] = sorted(self.twins.items(), key=lambda row: row[0] is not saving)
                self.errors += place(violations, rows, self.forms[0], self.using)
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
