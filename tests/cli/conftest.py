import shlex
from pathlib import Path

import pytest

from mfbo.cli.main import main

PROBLEM = """budget = 8
levels = ["coarse", "=fine"]
costs = [0.1, 1]
objective = "drag"
seed = 0

[variables]
"höhe" = [0, 2000]
ribs = {low = 1, high = 6, integer = true}
skin = {choices = ["wood", "1e3"]}

[constraints]
lift = {min = -1}
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command in a folder that holds a new campaign `p.db`, and return its exit code, output and errors."""

    def run(command):
        code = main(shlex.split(command))
        return code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    Path("p.toml").write_text(PROBLEM, encoding="utf-8")
    assert run("init p.toml")[0] == 0
    return run
