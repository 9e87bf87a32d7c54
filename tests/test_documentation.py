"""The tutorials, and the examples in the README and the docs, do run."""

import importlib
import re
import shlex
import shutil
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

from mfbo._cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def _scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MFBO_QUICK", "1")
    monkeypatch.syspath_prepend(ROOT / "tutorials")
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore:.*non-interactive", "error::botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("[0-9]*.py")), ids=lambda path: path.stem)
def test_tutorial(path):
    if "openfoam" in path.name and not shutil.which("simpleFoam"):
        pytest.skip("OpenFOAM is not installed")
    names = {"__name__": "__main__"}
    for cell in jupytext.read(path, fmt="py:percent").cells:
        if cell.cell_type == "code":
            exec(compile(cell.source, path.name, "exec"), names)
    assert names["figure"].axes[0].has_data()
    assert plt.fignum_exists(names["figure"].number)  # or plt.show() would not show it


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_python_examples(page, capsys):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out


def test_command_line_example():
    page = ROOT / "docs" / "command-line.md"
    Path("wing.toml").write_text(blocks(page, "toml")[0])
    Path("earlier.csv").write_text(blocks(page, "csv")[0])
    for line in blocks(page, "sh")[1].splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize(
    "package", ["", ".models", ".acquisition", ".kernels", ".designs", ".problems", ".plots", ".tables", ".ax"]
)
def test_every_public_name_is_in_the_reference(package):
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in importlib.import_module(f"mfbo{package}").__all__ if f"`{name}" not in text]


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert not [link for page, link in links if not (page.parent / link).exists()]
