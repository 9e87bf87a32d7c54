"""Lay out the sources of the documentation site: the pages, the tutorials with their output, and the reference."""

import ast
import contextlib
import importlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt

ROOT = Path(__file__).resolve().parents[1]
STAGE = ROOT / "build" / "docs"
PACKAGES = ["", ".models", ".acquisition", ".kernels", ".designs", ".problems", ".plots", ".tables", ".ax"]
CODE_LINK = re.compile(r"\[`([\w.]+)`\]\(\.\./(mfbo/[\w/]+)\.py\)")


def tutorial_page(path: Path) -> str:
    """Run each cell, and put what it prints and draws below it."""
    runnable = "openfoam" not in path.name or shutil.which("simpleFoam")
    parts, names = [], {"__name__": "__main__"}
    for cell in jupytext.read(path, fmt="py:percent").cells:
        if cell.cell_type != "code":
            parts.append(cell.source)
            continue
        parts.append(f"```python\n{cell.source}\n```")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(cell.source if runnable else "", path.name, "exec"), names)
        if printed.getvalue():
            parts.append(f"```text\n{printed.getvalue()}```")
        for number in plt.get_fignums():
            image = f"{path.stem}-{len(parts)}.png"
            plt.figure(number).savefig(STAGE / "tutorials" / image, dpi=100)
            parts.append(f"![The figure that the code above draws]({image})")
        plt.close("all")
    return "\n\n".join(parts)


def reference_page(package: str) -> str:
    names = importlib.import_module(package).__all__
    options = {"Result": "\n    options:\n      inherited_members: true"}  # most of it is defined on a private base
    return "\n\n".join([f"# {package}", *(f"::: {package}.{name}{options.get(name, '')}" for name in names)])


def source_link(link: re.Match[str]) -> str:
    """Give the module that a page links to a page of its own, and lead to the line of the definition."""
    name, module = link.groups()
    code = (ROOT / f"{module}.py").read_text(encoding="utf-8")
    page = STAGE / f"{module}.md"
    page.parent.mkdir(parents=True, exist_ok=True)
    page.write_text(f'# `{module}.py`\n\n````python linenums="1"\n{code}````\n', encoding="utf-8")
    node = ast.parse(code)
    for part in name.split("."):
        node = next(each for each in node.body if getattr(each, "name", None) == part)
    # As HTML, since mkdocs looks for anchors before the lines of code get theirs.
    return f'<a href="../{module}.html#line-0-{node.lineno}"><code>{name}</code></a>'


def main() -> None:
    plt.switch_backend("agg")
    sys.path.insert(0, str(ROOT / "tutorials"))
    shutil.rmtree(STAGE, ignore_errors=True)
    for folder in ("docs", "tutorials"):
        shutil.copytree(ROOT / folder, STAGE / folder, ignore=shutil.ignore_patterns("__pycache__", "*-runs", "*.db"))
    for name in ("README.md", "CHANGELOG.md"):
        shutil.copy(ROOT / name, STAGE)
    for page in STAGE.rglob("*.md"):  # links to a tutorial lead to its page
        text = re.sub(r"(\d_\w+)\.py\)", r"\1.md)", page.read_text(encoding="utf-8"))
        page.write_text(CODE_LINK.sub(source_link, text), encoding="utf-8")
    (STAGE / "reference").mkdir()
    for package in PACKAGES:
        (STAGE / "reference" / f"mfbo{package}.md").write_text(reference_page(f"mfbo{package}"), encoding="utf-8")
    for path in sorted((ROOT / "tutorials").glob("[0-9]*.py")):
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            (STAGE / "tutorials" / f"{path.stem}.md").write_text(tutorial_page(path), encoding="utf-8")


if __name__ == "__main__":
    main()
