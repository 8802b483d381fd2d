"""The measures, written out pair by pair. Each takes the weights, so that it can be jackknifed."""

import numpy as np


def jackknife(measure, weights, study):
    """Give the measure and its error, from numerical derivatives in each unit's log weight."""
    weights, units = np.asarray(weights, dtype=float), study.data["unit"].to_numpy()
    squares = 0
    for unit in np.unique(units):
        nudge = 1e-5 * (units == unit)
        influence = (measure(weights * np.exp(nudge)) - measure(weights * np.exp(-nudge))) / 2e-5
        copies = 1 if study.robust else weights[units == unit].item()
        squares += influence**2 / copies
    return measure(weights), np.sqrt(squares)


def ended(data):
    return (data["cause"] > 0 if "cause" in data else data["failed"]).to_numpy()


def uncensored(data, weights, times, before):
    """Give the Kaplan-Meier curve of censoring, with failures leaving first at a tie."""
    stop, censored = data["stop"].to_numpy(), ~ended(data)
    grid = np.unique(stop[censored])[:, None]
    leaving = (censored & (stop == grid)) @ weights
    kept = 1 - leaving / (leaving + (stop > grid) @ weights)
    return np.where(grid < times if before else grid <= times, kept[:, None], 1).prod(axis=0)


def shares(data, weights, time):
    """Give each row's inverse-probability weight, over their total."""
    stop, start = data["stop"].to_numpy(), data["start"].to_numpy()
    early = ended(data) & (stop <= time)
    if start.max() < 0:
        chance = np.where(
            early, uncensored(data, weights, stop, True), uncensored(data, weights, time, False)
        )
        return weights * (early | (stop > time)) / chance / weights.sum()
    out, survival = np.zeros(len(stop)), 1
    for at in np.unique(stop[early]):
        failing = weights * (early & (stop == at))
        out += survival * failing / weights[(start < at) & (stop >= at)].sum()
        survival = 1 - out.sum()
    beyond = weights * ((start <= time) & (stop > time))
    return out + survival * beyond / beyond.sum()


def ordered(failing, others):
    return (failing > others + 1e-12) / 2 + (failing >= others - 1e-12) / 2


def accuracy(data, weights, risks, time, fold=None):
    """Give the AUC, the Brier score and its scaled form."""
    share, case = shares(data, weights, time), (data["failed"] & (data["stop"] <= time)).to_numpy()
    pairs = np.outer(share * case, share * ~case) * (1 if fold is None else fold[:, None] == fold)
    brier, null = (share @ (case - risk) ** 2 for risk in (risks, share @ case))
    auc = (pairs * ordered(risks[:, None], risks)).sum() / pairs.sum()
    return np.array([auc, brier, 1 - brier / null])


def pairs_of(data, predictors):
    """Mark, as events by subjects, the comparable pairs and those in order.

    `predictors` has a row for each row's time, of everyone's linear predictor then.
    """
    start, stop, failed, g = (data[name].to_numpy() for name in ("start", "stop", "failed", "g"))
    at = stop[:, None]
    comparable = (start < at) & ((stop > at) | ((stop == at) & ~failed)) & (g[:, None] == g)
    return comparable * failed[:, None], ordered(np.diag(predictors)[:, None], predictors)


def concordance(comparable, in_order, weights):
    return weights @ (comparable * in_order) @ weights / (weights @ comparable @ weights)


def predictors(study, results, data):
    """Evaluate the study's own shapes at each row's time, on the scale of the rows fitted."""
    fitted, stop = study.data[study.data["failed"]], data["stop"].to_numpy()
    t = stop
    if study.time_scale == "rank":
        at = np.maximum(stop, fitted["stop"].min())[:, None]
        t = (fitted["stop"].to_numpy() <= at) @ fitted["w"].to_numpy() / fitted["w"].sum()
    beta = np.array([study.basis(at) @ results.params.to_numpy() for at in t])
    return beta @ data[study.names].to_numpy().T + data["o"].to_numpy()


def risks(results, data, time, **options):
    if results.formula.startswith("FineGray"):
        return results.predict_incidence(data, [time])["incidence"].to_numpy()
    return 1 - results.predict_survival(data, [time], **options)["survival"].to_numpy()
