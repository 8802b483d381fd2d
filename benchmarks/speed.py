"""Time fits and what follows them, beside R, other packages and our own first release.

Each measurement has a process of its own. Peak memory is read from /proc, so this needs Linux.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from montecarlo import print_row
from workloads import STEPS, cohort, widened

HERE = Path(__file__).parent
MILLION = 1_000_000
RELEASE = "ce30591"
NAMES = {
    "nphformula": "nphformula",
    "R": "R coxph",
    "survival": "PyPI survival",
    "statsmodels.api": "statsmodels",
    "lifelines": "lifelines",
}
# The series of the figure: package, variation and numbers of rows.
SERIES = [
    ("nphformula", "W", [1000, 5000, 10_000, 100_000, MILLION]),
    ("nphformula", "constant", [1000, 10_000, 100_000, MILLION]),
    ("R", "W", [1000, 5000]),
    ("survival", "W", [1000, 5000]),
    ("R", "constant", [1000, 10_000, 100_000, MILLION]),
    ("statsmodels.api", "constant", [1000, 10_000, 100_000]),
    ("lifelines", "constant", [1000, 10_000, 100_000]),
]


class Bench:
    """Runs each measurement once, and remembers it. It gives None for one that is skipped."""

    def __init__(self, folder: Path, options: argparse.Namespace) -> None:
        self._folder, self.options = folder, options
        self._results: dict[tuple[Any, ...], dict[str, Any] | None] = {}

    def __call__(self, package: str, variation: str, rows: int, step: str = "") -> Any:
        key = (package, variation, rows, step)
        if key not in self._results:
            ours = package in ("nphformula", "release")
            there = ours or installed(package, self.options.peers)
            self._results[key] = (
                self._run(*key) if there and rows <= self.options.most_rows else None
            )
        return self._results[key]

    def _file(self, rows: int, covariates: int) -> str:
        file = self._folder / f"{rows}x{covariates}"
        if not file.exists():
            widened(cohort(rows), covariates).to_numpy(dtype=float).T.copy().tofile(file)
        return str(file)

    def _run(self, package: str, variation: str, rows: int, step: str) -> dict[str, Any]:
        covariates = 50 if variation.startswith("wide") else 5
        shared = [self._file(rows, covariates), str(covariates), self.options.clock]
        small = self._file(rows // 10, covariates) if step and rows == MILLION else ""
        python, source = sys.executable, HERE.parent
        if package == "release":
            package, source = "nphformula", self._release()
        elif package != "nphformula":
            python = self.options.peers
        command = [python, HERE / "measure.py", *shared, package, variation, step, small]
        if package == "R":
            kind = {"W": "tt", "kernel": "kernel"}.get(variation, "constant")
            command = ["Rscript", HERE / "coxph.R", *shared, kind]
        settings = {"PYTHONPATH": str(source), "NPHFORMULA_PROGRESS": "0"}
        return json.loads(subprocess.check_output(command, env=os.environ | settings))

    def _release(self) -> Path:
        copy = self.options.release or self._folder / RELEASE
        if not self.options.release and not copy.exists():
            command = ["git", "archive", f"--prefix={RELEASE}/", RELEASE, "nphformula"]
            archive = subprocess.check_output(command, cwd=HERE.parent)
            subprocess.run(["tar", "-x"], input=archive, cwd=self._folder, check=True)
        if not (copy / "nphformula").is_dir():  # Or the installed package would be timed instead.
            sys.exit(f"There is no nphformula folder in {copy}.")
        return copy.resolve()


@cache
def installed(package: str, python: str) -> bool:
    command = [python, "-c", f"import {package}"]
    if package == "R":
        command = ["Rscript", "-e", "library(survival)"]
    found = shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode
    if not found:
        print(f"{NAMES[package]} is not installed, and is skipped.", file=sys.stderr)
    return bool(found)


def label(package: str, variation: str) -> str:
    return f"{NAMES[package]}, {'time-varying' if variation == 'W' else variation}"


def seconds(run: Any) -> str:
    return f"{run['seconds']:.3g}" if run else ""


def peak(run: Any) -> str:
    return f"{run['peak']:,.0f}" if run else ""


def units(run: Any) -> str:
    return f"{run['units']:.1f}" if run else ""


def ratio(run: Any, other: Any, digits: int = 2) -> str:
    return f"{run['seconds'] / other['seconds']:.{digits}f}" if run and other else ""


def gap(run: Any, ours: Any, tolerance: float = 1e-6) -> float:
    """Give the largest difference between two fits' estimates, which must be of the same model."""
    largest = np.abs(np.subtract(run["params"], ours["params"])).max() if run and ours else 0
    if not largest < tolerance:
        sys.exit(f"Some estimates differ from ours by {largest:.1e}.")
    return largest


def fits(bench: Bench) -> None:
    header = ["model", "rows", "seconds", "peak MB", f"/ {RELEASE}", "/ `coxph`", "/ `coxph.fit`"]
    print_row(header, header=True)
    for variation in ("W", "constant"):
        for rows in (100_000, 300_000, MILLION):
            if ours := bench("nphformula", variation, rows):
                others = [("release", variation), ("R", "constant"), ("R", "kernel")]
                runs = [bench(*other, rows) for other in others]
                for run in runs[: 1 if variation == "W" else None]:
                    gap(run, ours)
                ratios = [ratio(ours, run) for run in runs]
                print_row([variation, f"{rows:,}", seconds(ours), peak(ours), *ratios])


def variations(bench: Bench) -> None:
    print_row(["model", "rows", "seconds", "peak MB"], header=True)
    kinds = [(kind, MILLION) for kind in ("splines", "start-stop", "strata", "days", "robust")]
    for variation, rows in [*kinds, ("wide", 100_000), ("W", 10 * MILLION)]:
        if run := bench("nphformula", variation, rows):
            print_row([variation, f"{rows:,}", seconds(run), peak(run)])


def peers(bench: Bench) -> None:
    header = ["package and model", "rows", "seconds", "/ ours", "peak MB", "gap to our estimates"]
    print_row(header, header=True)
    for package, variation, sizes in SERIES[2:]:
        for rows in sizes:
            if run := bench(package, variation, rows):
                ours = bench("nphformula", variation, rows)
                # lifelines stops iterating earlier than the others.
                largest = gap(run, ours, 1e-3 if package == "lifelines" else 1e-6)
                cells = [seconds(run), ratio(run, ours, 1), peak(run), f"{largest:.0e}"]
                print_row([label(package, variation), f"{rows:,}", *cells])
    draw(bench, bench.options.figure)


def analysis(bench: Bench) -> None:
    """Count in ordinary fits of W, whichever kind of fit the step follows."""
    print_row(["step", "seconds", "in fits", "robust", "after a search"], header=True)
    for step in STEPS:
        kinds = ["W"] if "select_shapes" in step else ["W", "robust", "searched"]
        runs = [bench("nphformula", kind, 100_000, step) for kind in kinds]
        ratios = [units(run) for run in runs] + [""] * (3 - len(runs))
        print_row([step, seconds(runs[0]), *ratios])


def growth(bench: Bench) -> None:
    print_row(["step", "seconds", "/ 100,000 rows", "peak MB"], header=True)
    for step in STEPS:
        run = bench("nphformula", "W", MILLION, step)
        print_row([step, seconds(run), units(run), peak(run)])


def wide(bench: Bench) -> None:
    print_row(["model", "seconds", "peak MB", f"/ {RELEASE}"], header=True)
    for variation in ("wide", "wide constant"):
        ours, old = (
            bench(package, variation, 20_000, "process and bands")
            for package in ("nphformula", "release")
        )
        print_row([variation, seconds(ours), peak(ours), ratio(ours, old)])


def draw(bench: Bench, path: Path) -> None:
    colours = dict(zip(NAMES, ["#0072b2", "#d55e00", "#cc79a7", "#009e73", "#999999"], strict=True))
    figure = Figure((8, 4.2), layout="constrained")
    ax = figure.add_subplot(xscale="log", yscale="log", xlabel="Rows", ylabel="Seconds")
    for package, variation, sizes in SERIES:
        points = [(n, result["seconds"]) for n in sizes if (result := bench(package, variation, n))]
        if points:
            style = "o-" if variation == "W" else ".--"
            ax.plot(
                *np.transpose(points),
                style,
                color=colours[package],
                label=label(package, variation),
            )
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(alpha=0.25)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path, dpi=130)


TABLES = {table.__name__: table for table in (fits, analysis, growth, wide, variations, peers)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=TABLES, default=TABLES)
    add("--release", type=Path, help=f"a checkout of {RELEASE}; by default git makes one")
    add("--peers", default=sys.executable, help="a Python that has the other packages")
    add("--clock", choices=["wall", "processor"], default="wall")
    add("--most-rows", type=int, default=MILLION, help="raise it to 10000000 for the largest fit")
    add("--figure", type=Path, default=HERE.parent / "docs/images/speed.png")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options)
        for name in options.only:
            print(f"\n{name}\n")
            TABLES[name](bench)


if __name__ == "__main__":
    main()
