"""Reversible migration operations. Each wraps the script that the command line uses."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from django.apps import apps
from django.db import NotSupportedError, router, transaction
from django.db.backends.base.schema import BaseDatabaseSchemaEditor as Editor
from django.db.migrations.operations.base import Operation, OperationCategory
from django.db.migrations.state import ProjectState

from srml_pg.client.compiled import compile_script, removal_script
from srml_pg.client.installation import install, installation
from srml_pg.client.resources import this_release
from srml_pg.client.rulefiles import read_rules
from srml_pg.client.rulesets import drop_script, load_script
from srml_pg.client.script import install_script, uninstall_script

__all__ = ["CompileRuleSet", "DropCompiledRuleSet", "DropRuleSet", "InstallSrml", "LoadRuleSet"]

File = str | os.PathLike[str]
"""A rule file. A relative path starts from the directory of the migration's app."""


class _ScriptOperation(Operation):
    category = OperationCategory.SQL

    def state_forwards(self, app_label: str, state: ProjectState) -> None:
        """Rules are no part of the models."""

    def database_forwards(
        self, app_label: str, schema_editor: Editor, from_state: Any, to_state: Any
    ) -> None:
        self._run(app_label, schema_editor, forwards=True)

    def database_backwards(
        self, app_label: str, schema_editor: Editor, from_state: Any, to_state: Any
    ) -> None:
        self._run(app_label, schema_editor, forwards=False)

    def _run(self, app_label: str, editor: Editor, *, forwards: bool) -> None:
        connection = editor.connection
        if not router.allow_migrate(connection.alias, app_label):
            return
        if connection.vendor != "postgresql":
            raise NotSupportedError(
                f"only PostgreSQL can enforce these rules, and the database {connection.alias!r}"
                f" is {connection.display_name}"
            )
        # Django leaves the foreign keys of new tables to the end of the migration, and it is by
        # them that rules find a row's relatives.
        while editor.deferred_sql:
            editor.execute(editor.deferred_sql.pop(0), None)
        with transaction.atomic(connection.alias), connection.wrap_database_errors:
            self._apply(app_label, editor, forwards=forwards)

    def _apply(self, app_label: str, editor: Editor, *, forwards: bool) -> None:
        raise NotImplementedError


class InstallSrml(_ScriptOperation):
    """Install or upgrade srml, which takes a superuser unless this build is there already.

    The reverse removes it, and is refused while any rule set exists.
    """

    def _apply(self, app_label: str, editor: Editor, *, forwards: bool) -> None:
        if not forwards:
            editor.execute(uninstall_script(), None)
        elif editor.collect_sql:
            editor.execute(install_script(transaction=False), None)
        else:
            present = installation(editor.connection.connection)
            if present is None or present.build != this_release().build:
                install(editor.connection.connection)

    def describe(self) -> str:
        return "Install srml"


class _RuleSetOperation(_ScriptOperation):
    """Takes a rule set from the file `previous` to the file `source`. None stands for no rules."""

    verb: str

    def __init__(self, name: str, source: File | None, previous: File | None) -> None:
        self.name, self.source, self.previous = name, source, previous

    def _apply(self, app_label: str, editor: Editor, *, forwards: bool) -> None:
        file = self.source if forwards else self.previous
        path = None if file is None else Path(apps.get_app_config(app_label).path, file)
        # Without parameters Django leaves each % alone.
        editor.execute(self._script(editor, path, forwards=forwards), None)

    def _script(self, editor: Editor, path: Path | None, *, forwards: bool) -> str:
        raise NotImplementedError

    def describe(self) -> str:
        return f"{self.verb} rule set {self.name}"


class _Stored(_RuleSetOperation):
    enforcement: str | None = None
    previous_enforcement: str | None = None

    def _script(self, editor: Editor, path: Path | None, *, forwards: bool) -> str:
        if path is None:
            return drop_script(self.name)
        enforcement = self.enforcement if forwards else self.previous_enforcement
        return load_script(self.name, path, enforcement=enforcement)


class _Compiled(_RuleSetOperation):
    # Compiling reads the tables as they are at this step, and `sqlmigrate` does not create them.
    reduces_to_sql = False

    def _script(self, editor: Editor, path: Path | None, *, forwards: bool) -> str:
        if path is None:
            return removal_script(self.name, transaction=False)
        conn = editor.connection.connection
        return compile_script(conn, self.name, read_rules(path), transaction=False)


class LoadRuleSet(_Stored):
    """Create or replace a rule set. The reverse loads `previous`, or drops the set if it is None.

    `previous` has no default, since forgetting it would leave the tables unguarded on the way back.
    """

    verb = "Load"

    def __init__(
        self,
        name: str,
        source: File,
        *,
        previous: File | None,
        enforcement: str | None = None,
        previous_enforcement: str | None = None,
    ) -> None:
        super().__init__(name, source, previous)
        self.enforcement, self.previous_enforcement = enforcement, previous_enforcement


class DropRuleSet(_Stored):
    """Delete a rule set. The reverse loads `previous`."""

    verb = "Drop"

    def __init__(
        self, name: str, *, previous: File, previous_enforcement: str | None = None
    ) -> None:
        super().__init__(name, None, previous)
        self.previous_enforcement = previous_enforcement


class CompileRuleSet(_Compiled):
    """`LoadRuleSet` as plain SQL triggers, which need neither PL/Python nor a superuser."""

    verb = "Compile"

    def __init__(self, name: str, source: File, *, previous: File | None) -> None:
        super().__init__(name, source, previous)


class DropCompiledRuleSet(_Compiled):
    """Remove what `CompileRuleSet` created. The reverse compiles `previous`."""

    verb = "Drop compiled"

    def __init__(self, name: str, *, previous: File) -> None:
        super().__init__(name, None, previous)
