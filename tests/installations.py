"""PostgreSQL installations in temporary directories, which a test may change."""

import os
import platform
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from srml_pg.client.binaries import extension_directory, major_version

NO_CONDA_FORGE = "this server comes from conda-forge, which needs micromamba on Linux x86-64"


def has_conda_forge():
    here = platform.system(), platform.machine()
    return here == ("Linux", "x86_64") and shutil.which("micromamba") is not None


@contextmanager
def from_conda_forge(version, *, plpython):
    """The bin directory of conda-forge's PostgreSQL of that version.

    An environment cannot be moved, and the server's account may not be able to enter the checkout.
    So one is made for each run, which takes a few seconds once micromamba has the packages.
    """
    packages = [f"postgresql={version}"]
    if plpython:
        packages += ["postgresql-plpython", "python=3.13", "lxml"]
    with tempfile.TemporaryDirectory(dir="/tmp") as root:
        os.chmod(root, 0o755)
        command = ["micromamba", "create", "--yes", "--prefix", f"{root}/env"]
        command += ["--override-channels", "--channel", "conda-forge", *packages]
        done = subprocess.run(command, capture_output=True, text=True, umask=0o022)
        assert done.returncode == 0, done.stdout + done.stderr
        yield Path(root, "env", "bin")


@contextmanager
def private_copy(pg_bin):
    """PostgreSQL finds its files relative to its program, so a copy has its own extensions.

    Gives the directories of its programs and of its extensions.
    """
    if (pg_bin.parent / "conda-meta").exists():  # Its programs have their own path built in.
        with from_conda_forge(major_version(pg_bin), plpython=True) as bin_dir:
            yield bin_dir, extension_directory(bin_dir / "pg_config")
        return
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
