"""The coverage of intervals for mean counts of recurrent events, and the speed of start_stop."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from montecarlo import arguments, print_row, rate, replicate
from scipy.integrate import quad

from nphformula import NPHWarning, TVPHReg, start_stop, survfit

AT, LONGEST = 1.0, 1.5


def event_rate(t, arm, x):
    return 2 * np.exp(arm * (-0.9 + 0.6 * t) + 0.5 * x)


def death_rate(arm, x):
    return 0.4 * np.exp(-0.3 * arm + 0.6 * x)


def true_count(arm: int, x: int, death: bool = True) -> float:
    return quad(lambda t: event_rate(t, arm, x) * np.exp(-death * death_rate(arm, x) * t), 0, AT)[0]


def cohort(n: int, sites: int, seed: int) -> pd.DataFrame:
    """Draw events by thinning. Those of one site share a gamma frailty of variance 1/2."""
    rng = np.random.default_rng(seed)
    (arm, x), site = rng.integers(2, size=(2, n)), np.arange(n) % sites
    death, censoring = rng.exponential(1 / death_rate(arm, x)), rng.uniform(0.5, LONGEST, n)
    end, highest = np.minimum(death, censoring), event_rate(0, 0, 1)
    who = np.repeat(np.arange(n), rng.poisson(highest * end * rng.gamma(2, 0.5, sites)[site]))
    at = rng.random(len(who)) * end[who]
    kept = rng.random(len(who)) * highest < event_rate(at, arm[who], x[who])
    subjects = {
        "id": range(n),
        "end": end,
        "died": death < censoring,
        "arm": arm,
        "x": x,
        "site": site,
    }
    events = {"id": who[kept], "at": at[kept]}
    return pd.DataFrame(
        start_stop(subjects, "id", "end", "died", recurrences=events, recurrence_time="at")
    )


def trial(n: int, sites: int, seed: int) -> dict[str, bool]:
    rows, cluster = cohort(n, sites, seed), " + cluster(site)" * (sites < n)
    events, death = (
        TVPHReg.from_formula(
            f"Surv(start, stop, {model}{cluster}", rows, id="id", time_scale="time"
        ).fit()
        for model in ("recurrence) ~ arm + arm:t + x", "event) ~ arm + x")
    )
    curves = survfit(f"Surv(start, stop, recurrence) ~ arm{cluster}", rows, id="id")
    one, treated, control = (
        {"arm": 1, "x": 1},
        *(np.mean([true_count(arm, x) for x in (0, 1)]) for arm in (1, 0)),
    )
    free = curves.contrast_mean_count(1, 0, AT, death="event")
    fitted = events.contrast_mean_count({"arm": 1}, {"arm": 0}, AT, death=death, over="cohort")
    cases = {
        "Ghosh-Lin, treated arm": (curves.mean_count(AT, death="event")[1:], treated),
        "Ghosh-Lin, difference": (free[:1], treated - control),
        "Ghosh-Lin, ratio": (free[1:], treated / control),
        "one subject, with no death": (events.predict_mean_count(one, AT), true_count(1, 1, False)),
        "one subject": (events.predict_mean_count(one, AT, death=death), true_count(1, 1)),
        "over the cohort": (
            events.predict_mean_count({"arm": 1}, AT, death=death, over="cohort"),
            treated,
        ),
        "over the cohort, difference": (fitted[:1], treated - control),
        "over the cohort, ratio": (fitted[1:], treated / control),
    }
    return {
        name: row["lower"].item() <= truth <= row["upper"].item()
        for name, (row, truth) in cases.items()
    }


def coverage(samples: int) -> None:
    designs = {"300 subjects": (300, 300), "600 subjects in 100 clusters": (600, 100)}
    covered = [replicate(partial(trial, *design), samples) for design in designs.values()]
    print_row(["mean count", *designs], header=True)
    for name in covered[0]:
        print_row([name, *(rate(outcomes[name]) for outcomes in covered)])


def speed() -> None:
    rng, n = np.random.default_rng(0), 100_000
    subjects = {"id": range(n), "end": rng.integers(2000, 4000, n), "died": rng.integers(2, size=n)}
    visits = {"id": rng.integers(n, size=10 * n), "day": rng.integers(2000, size=10 * n)}
    visits |= {name: rng.normal(size=10 * n) for name in "abcde"}
    warnings.simplefilter("ignore", NPHWarning)
    began = time.process_time()
    start_stop(subjects, "id", "end", "died", visits, "day")
    print(f"start_stop, a million visits: {time.process_time() - began:.1f} s")
    rows = cohort(n, n, 0)
    began = time.process_time()
    events, death = (
        TVPHReg.from_formula(f"Surv(start, stop, {model}", rows, id="id").fit()
        for model in ("recurrence) ~ arm + arm:t + x", "event) ~ arm + x")
    )
    print(f"two fits, {len(rows):,} rows: {time.process_time() - began:.1f} s")
    began = time.process_time()
    events.predict_mean_count({"arm": [0, 1]}, [0.25, 0.5, 1], death=death, over="cohort")
    print(f"mean counts over the cohort: {time.process_time() - began:.1f} s")


if __name__ == "__main__":
    options = arguments(__doc__, ["coverage", "speed"])
    if "coverage" in options.only:
        coverage(options.samples)
    if "speed" in options.only:
        speed()
