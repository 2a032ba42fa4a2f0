"""Imports the engine from the database, once per connection and build.

This file's text is also the body of `srml._boot()`, so it runs before the package exists: it
cannot import `srml_pg` at the top or use `__future__`, and it imports only what Python has
loaded anyway.
"""

import marshal
import sys
import zlib
from binascii import a2b_base64, b2a_base64
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType

import plpy

PACKAGE = "srml_pg"
KEY_PREFIX = "srml engine "


def packed(content: bytes) -> str:
    return b2a_base64(zlib.compress(content), newline=False).decode()


def unpacked(text: str) -> bytes:
    return zlib.decompress(a2b_base64(text))


class Importer:
    """Finds and loads the package's modules and data in a dictionary, never on disk."""

    serves_srml = True  # Each build has its own copy of this class, so isinstance cannot tell.

    def __init__(self, files: dict[str, str], bytecode: dict[str, str]) -> None:
        self.files = files  # Both stay packed, since a connection opens few of them.
        self.bytecode = bytecode

    def path_of(self, module: str) -> str:
        stem = module.replace(".", "/")
        for path in (f"{stem}/__init__.py", f"{stem}.py"):
            if path in self.files:
                return path
        # Raising keeps the other finders from offering a copy on the server's path.
        raise ModuleNotFoundError(f"No module named {module!r}", name=module)

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name.partition(".")[0] != PACKAGE:
            return None
        origin = self.path_of(name)
        is_package = origin.endswith("/__init__.py")
        spec = ModuleSpec(name, self, origin=origin, is_package=is_package)  # type: ignore[arg-type]
        spec.has_location = True  # pkgutil.get_data looks beside __file__.
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        exec(self.code(self.path_of(module.__name__)), module.__dict__)

    def code(self, path: str) -> CodeType:
        if path in self.bytecode:
            cached: CodeType = marshal.loads(unpacked(self.bytecode[path]))
            return cached
        return compile(self.get_data(path), path, "exec", dont_inherit=True)

    def get_source(self, module: str) -> str:
        return self.get_data(self.path_of(module)).decode()

    def get_data(self, path: str) -> bytes:
        try:
            return unpacked(self.files[path.replace("\\", "/")])
        except KeyError:
            raise FileNotFoundError(path) from None


def stamp(build: str) -> str:
    """The line that marks cached bytecode as being of this build and for this interpreter."""
    # importlib.util exports the same number, but takes milliseconds to import.
    magic: bytes = import_module("importlib._bootstrap_external").MAGIC_NUMBER
    return f"{magic.hex()}-{build}"


def unescaped(text: str) -> bytes:
    """A file of `srml._sources()`, where `~XX` stands for a byte."""
    # A carriage return that is not escaped was added to the script on its way here.
    first, *rest = text.encode().replace(b"\r", b"").split(b"~")
    return first + b"".join(bytes([int(part[:2], 16)]) + part[2:] for part in rest)


def from_sources() -> Importer:
    rows = plpy.execute("SELECT path, content FROM srml._sources()")
    return Importer({row["path"]: packed(unescaped(row["content"])) for row in rows}, {})


def from_cache(build: str) -> Importer | None:
    # Calling the function would have PostgreSQL parse and plan a megabyte of SQL.
    definition = "pg_catalog.pg_get_functiondef('srml._bytecode()'::pg_catalog.regprocedure)"
    lines = plpy.execute(f"SELECT {definition} AS text")[0]["text"].split("\n")
    if stamp(build) not in lines:
        return None
    entries = [line[1:].split(" ") for line in lines if line.startswith(">")]
    return Importer(
        {path: content for path, content, _ in entries},
        {path: code for path, _, code in entries if code},
    )


def cache_bytecode(build: str) -> None:
    """Compile every module into `srml._bytecode()`.

    It is a function because only its owner can replace one: `pg_write_all_data` may write to any
    table, and this code runs as the server's operating-system user.
    """
    importer = from_sources()
    # Format 2 has no back-references, so equal code gives equal bytes. It cannot hold the slice
    # constants of Python 3.14.
    version = 2 if sys.version_info < (3, 14) else marshal.version
    lines = ["", stamp(build)]
    for path, content in importer.files.items():
        code = packed(marshal.dumps(importer.code(path), version)) if path.endswith(".py") else ""
        lines.append(f">{path} {content} {code}")
    cache = "\n".join([*lines, ""])
    plpy.execute(
        "CREATE OR REPLACE FUNCTION srml._bytecode() RETURNS text LANGUAGE sql STABLE"
        f" AS $$SELECT '{cache}'$$"
    )


def forget(shared: dict[str, Callable[..., object]]) -> None:
    """Remove every trace of another build, or of a copy that was imported from disk."""
    for key in [key for key in shared if str(key).startswith(KEY_PREFIX)]:
        del shared[key]
    for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE]:
        del sys.modules[name]
    sys.meta_path[:] = [finder for finder in sys.meta_path if not hasattr(finder, "serves_srml")]
    if "linecache" in sys.modules:
        sys.modules["linecache"].clearcache()


def start(shared: dict[str, Callable[..., object]], build: str) -> str:
    """Put this build's `entry.call` in `shared`, which is PL/Python's GD, and return its key.

    Every PL/Python function names the key of the build that it was installed with. An upgrade
    replaces those functions and a rollback restores them, so each leads back here.
    """
    key = KEY_PREFIX + build
    if key not in shared:
        importer = from_cache(build) or from_sources()
        forget(shared)
        sys.meta_path.insert(0, importer)
        shared[key] = import_module(f"{PACKAGE}.server.entry").call
    return key
