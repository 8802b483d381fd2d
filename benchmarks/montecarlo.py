"""Run a function on many seeds, and print rates with their Monte Carlo errors."""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from nphformula import NPHWarning


def arguments(description: str | None, parts: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, metavar="PART")
    return parser.parse_args()


def replicate(trial: Callable[[int], dict[str, Any]], samples: int) -> pd.DataFrame:
    """Give a row for each of the seeds 0, 1, 2 and so on. None is left out."""

    def quietly(seed: int) -> dict[str, Any]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NPHWarning)
            return trial(seed)

    return pd.DataFrame(Parallel(-1)(delayed(quietly)(seed) for seed in range(samples)))


def rate(outcomes: pd.Series) -> str:
    share = outcomes.mean()
    return f"{100 * share:.1f} ({100 * np.sqrt(share * (1 - share) / len(outcomes)):.1f})"


def print_row(cells: list[str], header: bool = False) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
    if header:
        print("|" + "---|" * len(cells))
