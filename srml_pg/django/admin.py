"""A ModelAdmin that shows violations as errors.

Only a real save runs all of an admin's own code, such as a `save_model` that fills in a field. So
the view is run as it is, in a transaction. If a rule refuses it, that is rolled back, and the view
is run once more with forms that carry the errors and are therefore not saved.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from django.contrib import messages
from django.contrib.admin import ModelAdmin
from django.db import IntegrityError, connections, router, transaction
from django.forms import FileField
from django.http import HttpRequest, HttpResponseRedirect

from srml_pg.client.violations import Violation, violations_of
from srml_pg.django.form_errors import Form, FormError, members, place, rows_of
from srml_pg.django.forms import run_deferred

__all__ = ["RuleAdmin"]

_RUN = "_srml_run"


@dataclass
class _Run:
    """One run of a view: the forms that it has made, and the errors that they are to show."""

    errors: list[FormError] = field(default_factory=list)
    main: Form = None
    inlines: list[Form] = field(default_factory=list)
    shown: bool = False

    def show_errors(self) -> None:
        if self.shown:
            return
        self.shown = True
        forms = {form.prefix: form for form in (self.main, *self.inlines)}
        for outer in list(forms.values()):
            outer.errors  # noqa: B018 (Asking for them is what validates a form.)
            for form in members(outer):
                forms[form.prefix] = form
                # Uploads were valid in the first run, whose save may have moved them away.
                for name in (n for n, kind in form.fields.items() if isinstance(kind, FileField)):
                    form.errors.pop(name, None)
        for error in self.errors:
            replace(error, form=forms.get(error.form.prefix, self.main)).add()


class RuleAdmin(ModelAdmin):  # type: ignore[type-arg]
    """Its inlines need no class of their own."""

    def changeform_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        return self._guarded(request, partial(super().changeform_view, request, *args, **kwargs))

    def delete_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        return self._guarded(request, partial(super().delete_view, request, *args, **kwargs))

    def changelist_view(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        view = partial(super().changelist_view, request, *args, **kwargs)
        if (
            "_save" in request.POST
            or "delete_selected" in request.POST.getlist("action")
            or connections[router.db_for_write(self.model)].in_atomic_block
        ):
            return self._guarded(request, view)
        # An action of the project's may count on each of its writes being committed at once.
        try:
            return view()
        except IntegrityError as error:
            if not (violations := violations_of(error)):
                raise
            return self._report(request, violations)

    def get_form(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        return _as_main(request, super().get_form(request, *args, **kwargs))

    def get_changelist_formset(self, request: HttpRequest, **kwargs: Any) -> Any:
        return _as_main(request, super().get_changelist_formset(request, **kwargs))

    def _create_formsets(self, request: HttpRequest, *args: Any, **kwargs: Any) -> Any:
        # The public hooks for inlines are ones that projects override without calling super().
        formsets, inlines = super()._create_formsets(request, *args, **kwargs)  # type: ignore[misc]
        if run := getattr(request, _RUN, None):
            run.inlines = formsets
            for formset in formsets:
                _leave_to_the_save(formset)
        return formsets, inlines

    def _guarded(self, request: HttpRequest, view: Callable[[], Any]) -> Any:
        if request.method != "POST":
            return view()
        using = router.db_for_write(self.model)
        queued = getattr(getattr(request, "_messages", None), "_queued_messages", [])
        earlier = len(queued)
        setattr(request, _RUN, first := _Run())
        with transaction.atomic(using):
            try:
                response = view()
                run_deferred(using)
                return response
            except IntegrityError as error:
                if not (violations := violations_of(error)):
                    raise
                transaction.set_rollback(True, using)
        del queued[earlier:]  # A deferred rule refuses after "… was added successfully" is queued.
        if first.main is None:
            return self._report(request, violations)
        rows = list(rows_of([first.main, *first.inlines]))
        setattr(request, _RUN, _Run(place(violations, rows, first.main)))
        for _, uploads in request.FILES.lists():
            for upload in (upload for upload in uploads if not upload.closed):
                upload.seek(0)
        return view()

    def _report(self, request: HttpRequest, violations: list[Violation]) -> HttpResponseRedirect:
        for message in dict.fromkeys(violation.message for violation in violations):
            self.message_user(request, message, messages.ERROR)
        return HttpResponseRedirect(request.get_full_path())


def _as_main(request: HttpRequest, base: Any) -> Any:
    """A form or formset class that takes part in the request's run."""
    if not hasattr(request, _RUN):
        return base
    run: _Run = getattr(request, _RUN)

    class Main(base):  # type: ignore[misc]
        def __init__(self, *args: Any, **kwargs: Any) -> None:
            super().__init__(*args, **kwargs)
            if self.is_bound:
                run.main = self
                _leave_to_the_save(self)

        def is_valid(self) -> bool:
            if run.errors:
                run.show_errors()
            return bool(super().is_valid()) and not run.errors

    if hasattr(base, "base_fields"):
        Main.base_fields = base.base_fields  # With whatever another get_form() has done to them.
    return Main


def _leave_to_the_save(outer: Form) -> None:
    """A RuleForm would try its row without the inlines, and without what `save_model` adds."""
    for form in members(outer):
        form._tried_alone = False
