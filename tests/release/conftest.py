"""The first release, taken from the repository's history and run as a user would run it."""

import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
COMMIT = "f0281de"


@dataclass(frozen=True)
class Released:
    directory: Path
    version: str = "0.1.0"

    def run(self, *arguments):
        """What the release's `srml-pg` prints."""
        done = subprocess.run(
            [sys.executable, "-m", "srml_pg", *map(str, arguments)],
            cwd=self.directory,
            env={**os.environ, "PYTHONPATH": str(self.directory)},
            text=True,
            capture_output=True,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    directory = tmp_path_factory.mktemp("released")
    archive = subprocess.run(["git", "archive", COMMIT], cwd=ROOT, capture_output=True)
    assert archive.returncode == 0, f"these tests need a full clone, which has the commit {COMMIT}"
    subprocess.run(["tar", "-x", "-C", directory], input=archive.stdout, check=True)
    found = Released(directory)
    assert found.version in found.run("--version")
    return found
