"""Imports point one way, and what runs in the server needs only the standard library and lxml."""

import ast
import re
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

from srml_pg.client.resources import PACKAGE, SERVER_SIDE

LAYERS = (*SERVER_SIDE, "client", "django", "cli")


def imports(layer):
    """Each module that the layer imports, even lazily, with the file that does."""
    for path in (PACKAGE / layer).rglob("*.py"):
        file = path.relative_to(PACKAGE.parent)
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((alias.name, str(file)) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name(
                    "." * node.level + (node.module or ""), ".".join(file.parts[:-1])
                )
                yield from ((f"{module}.{alias.name}", str(file)) for alias in node.names)


def test_every_package_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_up_the_list(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "errors", "limits", "__version__"}
    ours = [(name, file) for name, file in imports(layer) if name.startswith("srml_pg.")]
    assert [(name, file) for name, file in ours if name.split(".")[1] not in allowed] == []


@pytest.mark.parametrize("layer", SERVER_SIDE)
def test_server_side_code_needs_only_lxml(layer):
    allowed = {*sys.stdlib_module_names, "lxml", "srml_pg", *(["plpy"] * (layer == "server"))}
    assert [found for found in imports(layer) if found[0].split(".")[0] not in allowed] == []


def test_no_modules_import_each_other_in_a_circle():
    """Imports for type checking and inside functions count too."""
    modules = {module_of(path.relative_to(PACKAGE.parent)) for path in PACKAGE.rglob("*.py")}
    order = TopologicalSorter()
    for name, file in (found for layer in LAYERS for found in imports(layer)):
        imported = name if name in modules else name.rpartition(".")[0]
        order.add(module_of(Path(file)), imported)
    assert "srml_pg.rules.model" in list(order.static_order())  # It raises on a circle.


def module_of(file):
    return ".".join(file.with_suffix("").parts).removesuffix(".__init__")


def test_the_architecture_page_lists_the_layers_and_names_real_files():
    page = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
    packages = page.partition("| Package in")[2].partition("\n\n")[0]
    assert tuple(re.findall(r"^\| `(\w+)`", packages, re.MULTILINE)) == LAYERS
    files = re.findall(r"`(\w+/[\w/]+\.\w+)`", page)
    assert files
    assert [f for f in files if not ((PACKAGE / f).exists() or (PACKAGE.parent / f).exists())] == []


def test_test_files_have_unique_names():
    names = Counter(path.name for path in Path(__file__).parent.rglob("test_*.py"))
    assert [name for name, count in names.items() if count > 1] == []
