"""The Makefile's set-up script, with stand-ins for the package tools."""

import os
import re
import subprocess
import sys

from srml_pg.client.resources import PACKAGE


def set_up(directory, missing):
    tools = {
        "dpkg-query": f'case "$4" in {missing}) exit 1;; *) echo installed;; esac',
        "apt-cache": "echo '  Depends: postgresql-16'",
        "apt-get": 'echo "ran apt-get $*"',
        "sudo": 'exec "$@"',
    }
    for name, body in tools.items():
        (directory / name).write_text(f"#!/bin/sh\n{body}\n")
        (directory / name).chmod(0o755)
    environment = {"PATH": f"{directory}:{os.defpath}", "PYTHON": sys.executable}
    script = PACKAGE.parent / ".ci" / "system-packages"
    return subprocess.check_output(["sh", script], env=environment, text=True)


def test_it_names_and_installs_only_what_is_missing(tmp_path):
    announcement, update, install = set_up(tmp_path, "*plpython*|python3-lxml").split("ran apt-get")
    assert "PL/Python" in announcement
    assert update.startswith(" update")
    assert re.fullmatch(r" install( -\S+)+ python3-lxml postgresql-plpython3-\d+\n", install)
