"""The public surface, and the direction of imports."""

import ast
import dataclasses
import inspect
import re
import sys
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import nphformula
from nphformula.sklearn import TVPHEstimator

PACKAGE = Path(nphformula.__file__).parent
TESTS = Path(__file__).parent
LAYERS = [
    ["_version", "arguments"],
    ["errors", "files", "frames", "phrases", "progress"],
    ["engine", "datasets"],
    ["formula"],
    ["data"],
    ["fitting"],
    ["inference"],
    ["effects"],
    ["curves", "diagnostics"],
    ["validation", "simulation"],
    ["selection"],
    ["reporting", "storage"],
    ["results"],
    ["model", "former_names"],
    ["multi_state"],
    ["__init__", "sklearn"],
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def public_members():
    """Give each public name that the package itself defines, with its object."""
    yield "datasets.load", nphformula.datasets.load
    exported = {name: getattr(nphformula, name) for name in nphformula.__all__}
    for name, value in (exported | {"TVPHEstimator": TVPHEstimator}).items():
        yield name, value
        if inspect.isclass(value):
            own = [base for base in value.__mro__ if base.__module__.startswith("nphformula")]
            members = {member for base in own for member in vars(base)}
            if dataclasses.is_dataclass(value):
                members |= {field.name for field in dataclasses.fields(value)}
            for member in sorted(members):
                # scikit-learn adds the methods set_*_request.
                if member == "__call__" or not re.match(r"_|set_\w+_request", member):
                    yield f"{name}.{member}", getattr(value, member, None)


def spelled(name, value):
    if not (inspect.isroutine(value) or value in (nphformula.TVPHReg, TVPHEstimator)):
        return name
    parameters = inspect.signature(value).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in parameters if one.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


@cache
def public_attributes():
    """Give the attributes that objects get when they are made, which their classes do not show."""
    model = nphformula.TVPHReg.from_formula("Surv(time, status) ~ x1", nphformula.simulate(50, 1))
    data = nphformula.simulate(50, 1)
    y = np.rec.fromarrays([data["status"] == 1, data["time"]], names=["event", "time"])
    other = nphformula.TVPHReg.from_formula(model.formula, data.assign(x1=data["x1"].round(1)))
    pooled = nphformula.pool([model.fit(), other.fit()])
    estimator = TVPHEstimator().fit(data[["x1"]], y)
    names = []
    for made in (model, model.fit(), model.fit().summary(), pooled, estimator):
        names += [f"{type(made).__name__}.{n}" for n in sorted(vars(made)) if not n.startswith("_")]
    return names


def test_the_public_surface_is_deliberate():
    pinned = (TESTS / "frozen/public.txt").read_text().splitlines()
    assert [spelled(*member) for member in public_members()] == pinned


def parameters(line):
    namespace = {}
    exec(f"def f{line[line.index('(') :]}: pass", namespace)
    return list(inspect.signature(namespace["f"]).parameters.values())


@pytest.mark.parametrize("line", (TESTS / "frozen/released.txt").read_text().splitlines())
def test_what_was_released_can_still_be_used_in_the_same_way(line):
    name, members = line.split("(")[0], dict(public_members())
    assert name in members or name in set(public_attributes())
    if "(" in line:
        then, now = parameters(line), parameters(spelled(name, members[name]))
        by_name = {one.name: one for one in now}
        for position, one in enumerate(then):
            if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL):
                assert by_name[one.name] == one
                assert one.kind == one.KEYWORD_ONLY or now[position] == one
        added = [one for one in now if one not in then]
        assert all(one.default is not one.empty for one in added if "VAR" not in one.kind.name)


def test_public_parameters_have_real_types():
    for name, value in public_members():
        if inspect.isroutine(value) or value is nphformula.TVPHReg:
            for one in inspect.signature(value).parameters.values():
                assert one.annotation is not Any or "VAR" in one.kind.name, f"{name}: {one.name}"


def documented_under(owner):
    """Give the text on one class: its own section, and any row of a table that it heads."""
    reference = (TESTS.parent / "docs/api.md").read_text(encoding="utf-8")
    if not owner or owner == "datasets":
        return reference
    section = re.search(
        rf"^## `(sklearn\.)?{owner}`$(.*?)^## ", reference, re.MULTILINE | re.DOTALL
    )
    rows = re.findall(rf"^\| [^|]*`{owner}`[^|]* \|(.*)$", reference, re.MULTILINE)
    return section[2] if section else "".join(rows)


def test_every_public_name_is_documented():
    for name, value in public_members():
        owner, _, member = name.rpartition(".")
        if "__" not in name:
            assert re.search(rf"[`.]{member}\b", documented_under(owner)), name
        if callable(value):
            assert inspect.getdoc(value), name


def imports_of(layer):
    """Give each import in a layer's files, also in subpackages and inside functions.

    A relative import is given by its path from the package, after a dot.
    """
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        parts = path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                start = ["", *parts[: -node.level]] if node.level else []
                targets = [node.module] if node.module else [alias.name for alias in node.names]
                yield from ((path, ".".join([*start, target])) for target in targets)


def test_imports_in_subpackages_are_seen():
    assert (PACKAGE / "reporting/drawing/forest.py", ".errors") in set(imports_of("reporting"))


@pytest.mark.parametrize("layer", LEVEL)
def test_imports_run_one_way(layer):
    for path, target in imports_of(layer):
        assert not target.startswith("nphformula"), f"{path.name} hides an import of {target}"
        # As in statsmodels, a model and its results know each other.
        if target[0] == "." and (path, target) != (PACKAGE / "results/__init__.py", ".model"):
            other = target.split(".")[1]
            assert other == layer or LEVEL[other] < LEVEL[layer], f"{path.name} imports {target}"


@pytest.mark.parametrize("subpackage", ["drawing", "formats"])
def test_drawing_and_formats_do_not_import_the_tables_and_figures_built_on_them(subpackage):
    targets = {target for _, target in imports_of(f"reporting/{subpackage}")}
    allowed = (".reporting.formats", f".reporting.{subpackage}")
    assert not [t for t in targets if t.startswith(".reporting") and not t.startswith(allowed)]


def test_only_the_fit_reads_its_covariance_matrices():
    reads = re.compile(r"estimate\.(model_|prior_)?covariance")
    readers = [path for path in PACKAGE.rglob("*.py") if reads.search(path.read_text("utf-8"))]
    assert {path.parent.name for path in readers} == {"fitting"}


def test_no_two_modules_or_classes_share_a_name():
    paths = list(PACKAGE.rglob("*.py"))
    modules = [path.parent.name if path.stem == "__init__" else path.stem for path in paths]
    trees = [ast.parse(path.read_text(encoding="utf-8")) for path in paths]
    classes = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    for names in (modules, [name.lstrip("_") for name in classes]):
        assert [name for name, count in Counter(names).items() if count > 1] == []


def test_only_reporting_draws_and_the_engine_knows_only_arrays():
    for layer in set(LEVEL) - {"reporting", "results", "multi_state", "arguments"}:
        assert not [path for path, target in imports_of(layer) if target.startswith("matplotlib")]
    libraries = {target.split(".")[0] for _, target in imports_of("engine")} - {""}
    assert libraries - sys.stdlib_module_names == {"numpy", "scipy", "threadpoolctl"}


def test_every_module_has_a_layer():
    modules = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert modules == set(LEVEL)
