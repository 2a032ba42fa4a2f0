"""Finding the form and the field beside which a violation belongs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from django.core.exceptions import ValidationError
from django.db import router
from django.db.models import Model
from django.forms import BaseFormSet
from django.forms.utils import ErrorDict
from django.utils.text import capfirst

from srml_pg.client.trial import is_about
from srml_pg.client.violations import Violation

Form = Any
"""A model form, or a formset of them. Their common part has no class in Django."""

Row = tuple[Form, Model]
"""A model form, and the object that was or will be saved for it."""


@dataclass(frozen=True)
class FormError:
    form: Form
    field: str | None
    message: str
    code: str

    def add(self) -> None:
        error = ValidationError(self.message, code=self.code)
        if isinstance(self.form, BaseFormSet):
            self.form.non_form_errors().append(error)
        else:
            self.form.add_error(self.field, error)


def members(form: Form) -> list[Form]:
    return list(form.forms) if isinstance(form, BaseFormSet) else [form]


def is_deleted(form: Form, within: Form) -> bool:
    return within is not form and within.can_delete and bool(within._should_delete_form(form))


def database_of(instance: Model) -> str:
    return router.db_for_write(type(instance), instance=instance)


def rows_of(forms: Iterable[Form]) -> Iterator[Row]:
    """The forms that stand for a row, now or once they are saved, in the order of saving."""
    for outer in forms:
        for form in members(outer):
            # The admin's has_changed() can turn false once the object is saved.
            blank = form.empty_permitted and not (form.changed_data or form.has_changed())
            # The admin puts a plain dict into an inline that the user may only view, and would
            # show no error there.
            if isinstance(form.errors, ErrorDict) and not blank and not is_deleted(form, outer):
                yield form, form.instance


def place(violations: Iterable[Violation], rows: Sequence[Row], fallback: Form) -> list[FormError]:
    """An error for each violation. One that is in no form's row goes to `fallback`.

    The refused write must have been rolled back.
    """
    errors = []
    for violation in violations:
        form, field = _link_of(violation, rows) or _row_of(violation, rows) or (fallback, None)
        message, name = violation.message, None
        if field and field.name in form.fields and not form[field.name].is_hidden:
            name = field.name
        elif field:
            message = f"{capfirst(field.verbose_name)}: {message}"
        errors.append(FormError(form, name, message, violation.rule))
    return list(dict.fromkeys(errors))


def _link_of(violation: Violation, rows: Sequence[Row]) -> tuple[Form, Any] | None:
    """The many-to-many field in whose table the violation is, if just one form changes it."""
    found = [
        (form, field)
        for form, instance in rows
        for field in instance._meta.many_to_many
        if _is_in(violation, field.remote_field.through) and field.name in form.changed_data
    ]
    return found[0] if len(found) == 1 else None


def _row_of(violation: Violation, rows: Sequence[Row]) -> tuple[Form, Any] | None:
    candidates, model = [], None
    for form, instance in rows:
        concrete: Any = instance._meta.concrete_model
        for stored_as in (concrete, *concrete._meta.get_parent_list()):
            if _is_in(violation, stored_as):
                candidates.append((form, instance))
                model = stored_as
    if model is None:
        return None
    fields = {field.column: field for field in model._meta.local_concrete_fields}
    if violation.key and violation.key.keys() <= fields.keys():
        key = {fields[name]: fields[name].to_python(value) for name, value in violation.key.items()}
        found = [
            form
            for form, instance in candidates
            if all(f.to_python(getattr(instance, f.attname)) == value for f, value in key.items())
        ]
        lookup = {field.attname: value for field, value in key.items()}
        stored = model._base_manager.using(database_of(candidates[0][1])).filter(**lookup)
        if not found and not stored.exists():
            # A refused INSERT returns no key. Its object is the first that is still unsaved.
            found = [form for form, instance in candidates if instance._state.adding]
    else:
        # The key is withheld from this role, so the row is known only if there is no choice.
        found = [form for form, _ in candidates if form.has_changed()]
        found = found if len(found) == 1 else []
    return (found[0], fields.get(violation.target)) if found else None


def _is_in(violation: Violation, model: Any) -> bool:
    return is_about(violation, model._meta.db_table.replace('"', ""))
