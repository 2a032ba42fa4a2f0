"""PostgreSQL installations that a test may change."""

import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from srml_pg.client.binaries import extension_directory


@contextmanager
def private_copy(pg_bin):
    """PostgreSQL finds its files relative to its program, so a copy has its own extensions.

    Gives the directories of its programs and of its extensions.
    """
    with tempfile.TemporaryDirectory(dir="/tmp") as root:
        os.chmod(root, 0o755)
        for option in ("--bindir", "--pkglibdir", "--sharedir"):
            original = subprocess.check_output([pg_bin / "pg_config", option], text=True).strip()
            copy = shutil.copy if option == "--bindir" else os.symlink
            ignore = shutil.ignore_patterns("bitcode", "man", "srml*")
            shutil.copytree(
                original, root + original, copy_function=copy, ignore=ignore, dirs_exist_ok=True
            )
            if option == "--bindir":
                bin_dir = Path(root + original)
        directory = extension_directory(bin_dir / "pg_config")
        assert directory.is_relative_to(os.path.realpath(root))
        yield bin_dir, directory
