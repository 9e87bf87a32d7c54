"""What is private is marked so and stays in its package, no import leads in a circle, and a name means one class."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import grimp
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


@pytest.fixture(scope="module")
def imports():
    """Of each module, with those inside functions and those that only types need."""
    graph = grimp.build_graph("mfbo", cache_dir=None)
    return {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}


def test_the_modules_without_an_underscore_in_their_path_are_those_of_the_reference(imports):
    page = (SOURCE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"^\| `([\w.]+)` \|", page, re.MULTILINE)
    assert {module for module in imports if "._" not in module} == set(listed)


def test_no_module_imports_itself_by_way_of_others(imports):
    """import-linter compares siblings, so it misses a circle through a package's own `__init__`."""
    graphlib.TopologicalSorter(imports).prepare()


def test_no_class_name_is_defined_twice():
    texts = (path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py"))
    names = Counter(name for text in texts for name in re.findall(r"^ *class _*(\w+)[(:]", text, re.MULTILINE))
    assert not [name for name, count in names.items() if count > 1]
