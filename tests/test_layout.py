"""No package uses another's underscored functions or attributes."""

import ast
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "mfbo"
PACKAGES = sorted(path.parent for path in SOURCE.glob("*/__init__.py") if path.parent.name != "_upstream")


def is_private(name):
    documented = ("_asdict", "_exit")  # of the standard library
    return name.startswith("_") and not name.startswith("__") and name not in documented


@pytest.mark.parametrize("package", [*PACKAGES, SOURCE / "ax.py"], ids=lambda path: path.stem)
def test_private_names_stay_in_their_package(package):
    files = [package] if package.is_file() else package.rglob("*.py")
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))]
    defined, used, imported = set(), set(), set()
    for node in nodes:
        if isinstance(node, ast.FunctionDef | ast.Name):
            defined.add(getattr(node, "name", None) or node.id)
        elif isinstance(node, ast.Attribute):
            own = ast.unparse(node.value) in ("self", "cls", "super()")
            (defined if own else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and not node.module.startswith(f"mfbo.{package.stem}"):
            imported.update(each.name for each in node.names)
    assert not list(filter(is_private, (used - defined) | imported))
