"""Conventions of the source that a reader relies on."""

import ast
from collections import Counter
from pathlib import Path

import pytest

import skmi

PUBLIC = {
    name: getattr(package, name)
    for package in (skmi, skmi.analysis, skmi.evaluation, skmi.pooling, skmi.validation)
    for name in package.__all__
    if isinstance(getattr(package, name), type)
}


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in Path(skmi.__file__).parent.rglob("*.py")]
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    counts = Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_class_cites_its_sources_and_its_neighbours(name):
    assert all(part in PUBLIC[name].__doc__ for part in ("References", "See Also", "Examples"))
