from pathlib import Path

import pytest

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
def run(run):
    """The same in a folder that holds a new campaign `p.db`."""
    Path("p.toml").write_text(PROBLEM, encoding="utf-8")
    assert run("init p.toml")[0] == 0
    return run
