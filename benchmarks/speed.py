"""Time fits from data frame to results, beside R and other packages.

Each fit runs in a fresh process. Peak memory is read from /proc, so this needs Linux.
"""

import argparse
import json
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
from workloads import cohort, widened

HERE = Path(__file__).parent
MILLION = 1_000_000
NAMES = {
    "nphformula": "nphformula",
    "R": "R coxph",
    "survival": "PyPI survival",
    "statsmodels.api": "statsmodels",
    "lifelines": "lifelines",
}
# The series of the figure: package, variation and numbers of rows.
SERIES = [
    ("nphformula", "W", [1000, 5000, 10_000, 100_000, 300_000, MILLION, 10 * MILLION]),
    ("nphformula", "constant", [1000, 10_000, 100_000, 300_000, MILLION]),
    ("R", "W", [1000, 5000]),
    ("survival", "W", [1000, 5000]),
    ("R", "constant", [1000, 10_000, 100_000, 300_000, MILLION]),
    ("statsmodels.api", "constant", [1000, 10_000, 100_000]),
    ("lifelines", "constant", [1000, 10_000, 100_000]),
]


class Bench:
    """Runs each measurement once, and remembers it."""

    def __init__(self, folder: Path, peers: str, most_rows: int) -> None:
        self._folder, self._peers, self._most_rows = folder, peers, most_rows
        self._results: dict[tuple[Any, ...], dict[str, Any] | None] = {}

    def __call__(self, package: str, variation: str, rows: int, method: str = "") -> Any:
        key = (package, variation, rows, method)
        if key not in self._results:
            runs = []
            if rows <= self._most_rows and installed(package, self._peers):
                runs.append(self._run(*key))
                runs += [self._run(*key) for _ in range(2 * (runs[0]["seconds"] < 15))]
            self._results[key] = _medians(runs) if runs else None
        return self._results[key]

    def _run(self, package: str, variation: str, rows: int, method: str) -> dict[str, Any]:
        covariates = 50 if variation.startswith("wide") else 5
        file = self._folder / f"{rows}x{covariates}"
        if not file.exists():
            widened(cohort(rows), covariates).to_numpy(dtype=float).T.copy().tofile(file)
        shape = [str(file), str(rows), str(covariates)]
        if package == "R":
            command = [
                "Rscript",
                HERE / "coxph.R",
                *shape,
                "tt" if variation == "W" else "constant",
            ]
        else:
            python = sys.executable if package == "nphformula" else self._peers
            command = [python, HERE / "measure.py", *shape, package, variation, method]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def _medians(runs: list[dict[str, Any]]) -> dict[str, Any]:
    return {name: np.median([run[name] for run in runs], axis=0) for name in runs[0]}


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


def timings(bench: Bench) -> bool:
    """Print every timing, and say whether all peers' estimates equal ours."""
    print_row(
        ["package and model", "rows", "seconds", "peak MB", "gap to our estimates"], header=True
    )
    variations = [
        ("nphformula", v, [MILLION]) for v in ("splines", "start-stop", "strata", "days", "robust")
    ]
    wide = [("nphformula", "wide", [100_000]), ("R", "wide constant", [100_000])]
    agree = True
    for package, variation, sizes in SERIES + variations + wide:
        for rows in sizes:
            if result := bench(package, variation, rows):
                gap = ""
                if package != "nphformula":
                    ours = bench("nphformula", variation, rows)["params"]
                    largest = np.abs(result["params"] - ours).max()
                    # lifelines stops iterating earlier than the others.
                    agree &= largest < (1e-3 if package == "lifelines" else 1e-6)
                    gap = f"{largest:.0e}"
                figures = [f"{rows:,}", f"{result['seconds']:.3g}", f"{result['peak']:,.0f}", gap]
                print_row([label(package, variation), *figures])
    return agree


def later_steps(bench: Bench) -> None:
    for method in ("summary", "score_process", "bands", "r2"):
        if run := bench("nphformula", "W", MILLION, method):
            print(f"{method}() takes {run['method'] / run['seconds']:.2f} fits of W(1,000,000).")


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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--peers", default=sys.executable, help="a Python that has the other packages"
    )
    parser.add_argument("--most-rows", type=int, default=10 * MILLION)
    parser.add_argument("--figure", type=Path, default=HERE.parent / "docs/images/speed.png")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.peers, options.most_rows)
        agree = timings(bench)
        print()
        later_steps(bench)
        draw(bench, options.figure)
    if not agree:
        print("Some estimates differ from ours.")
    return not agree


if __name__ == "__main__":
    sys.exit(main())
