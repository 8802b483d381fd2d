"""The public surface, and the direction of imports."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import nphformula

PACKAGE = Path(nphformula.__file__).parent
TESTS = Path(__file__).parent
LAYERS = [
    ["_version", "errors", "progress"],
    ["engine", "datasets"],
    ["data"],
    ["formula", "reporting"],
    ["fitting"],
    ["diagnostics", "prediction"],
    ["presentation"],
    ["selection", "simulation"],
    ["inference_methods", "prediction_methods"],
    ["results"],
    ["model"],
    ["__init__"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def public_members():
    """Give each public name that the package itself defines, with its object."""
    yield "datasets.load", nphformula.datasets.load
    for name in nphformula.__all__:
        value = getattr(nphformula, name)
        yield name, value
        if inspect.isclass(value):
            own = [base for base in value.__mro__ if base.__module__.startswith("nphformula")]
            members = {member for base in own for member in vars(base)}
            if dataclasses.is_dataclass(value):
                members |= {field.name for field in dataclasses.fields(value)}
            for member in sorted(members):
                if not member.startswith("_") or member == "__call__":
                    yield f"{name}.{member}", getattr(value, member, None)


def spelled(name, value):
    if not (inspect.isroutine(value) or value is nphformula.TVPHReg):
        return name
    parameters = inspect.signature(value).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def test_public_names_and_signatures_are_as_released():
    pinned = (TESTS / "frozen/public.txt").read_text().splitlines()
    assert [spelled(*member) for member in public_members()] == pinned


def test_every_public_name_is_documented():
    reference = (TESTS.parent / "docs/api.md").read_text(encoding="utf-8")
    for name, value in public_members():
        if "__" not in name:
            assert re.search(rf"[`.]{name.split('.')[-1]}\b", reference), name
        if callable(value):
            assert inspect.getdoc(value), name


@pytest.mark.parametrize("layer", LEVEL)
def test_imports_run_one_way(layer):
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/*.py")]:
        outward = len(path.relative_to(PACKAGE).parts)
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ImportFrom) and node.level == outward:
                imported = (node.module or node.names[0].name).split(".")[0]
                assert LEVEL[imported] < LEVEL[layer], f"{path.name} imports {imported}"


def test_every_module_has_a_layer():
    modules = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert modules == set(LEVEL)
