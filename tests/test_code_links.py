"""A link from the docs to a function or a class leads to the file that defines it."""

import ast
import re
from pathlib import Path

import pytest

DOCS = Path(__file__).parents[1] / "docs"


def defined_in(path):
    top = [node for node in ast.parse(path.read_bytes()).body if hasattr(node, "name")]
    methods = {f"{node.name}.{each.name}" for node in top for each in node.body if hasattr(each, "name")}
    return {node.name for node in top} | methods


@pytest.mark.parametrize("page", ["architecture.md", "methods.md"])
def test_each_name_is_defined_where_its_link_leads(page):
    links = re.findall(r"\[`([\w.]+)`\]\((\.\./mfbo/[\w/]+\.py)\)", (DOCS / page).read_text(encoding="utf-8"))
    assert links
    assert not [(name, path) for name, path in links if name not in defined_in(DOCS / path)]
