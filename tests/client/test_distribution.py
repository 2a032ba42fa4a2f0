"""The package, installed outside the checkout, runs its demo."""

import os
import shutil
import subprocess
import sys

import pytest

from srml_pg.client.resources import PACKAGE, this_release

# Build tools and dependencies come from this environment, so that no network is needed.
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def run(*command, **options):
    done = subprocess.run(command, text=True, capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel(directory):
    """Built from the source distribution, which must therefore be complete too."""
    build = [sys.executable, "-m", "hatchling", "build", "--target=sdist", "--directory"]
    run(*build, directory, cwd=PACKAGE.parent)
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", directory, *directory.glob("*.tar.gz"))
    return next(directory.glob("*.whl"))


def git_url(directory):
    shutil.copytree(PACKAGE.parent, directory, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    git = ["git", "-C", directory, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Test"]):
        run(*git, *step)
    return f"git+{directory.as_uri()}"


@pytest.mark.parametrize("route", [wheel, git_url])
def test_an_installed_copy_is_complete(tmp_path, route):
    site = tmp_path / "site"
    run(*PIP, "install", *OFFLINE, "--target", site, route(tmp_path / "source"))
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    where = "from srml_pg.client.resources import shipped; print(shipped('sql'))"
    assert run(sys.executable, "-c", where, **outside).startswith(str(site))
    assert (site / "srml_pg" / "py.typed").exists()
    command = site / "bin" / "srml-pg"
    assert this_release().build in run(command, "sql", **outside).partition("\n")[0]
    assert "Found=[1625]. Expecting=[1125]" in run(command, "demo", **outside)


def test_importing_the_package_loads_no_dependency():
    probe = "import srml_pg, sys; print({'psycopg', 'lxml', 'sqlalchemy'} & set(sys.modules))"
    assert run(sys.executable, "-c", probe) == "set()\n"
