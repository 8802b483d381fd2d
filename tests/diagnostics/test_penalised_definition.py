"""A penalised spline against a plain penalised fit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq

from nphformula import TVPHReg

from .. import definitions
from ..studies import Study, close


@pytest.fixture(scope="module")
def fits():
    study = Study(n=160, weights="counts")
    data = study.data
    data["a"] *= np.where(data["stop"].between(0.25, 0.9), -1, 1)  # A bend for it to find.
    results = TVPHReg.from_formula(
        "Surv(stop, failed) ~ a:pspline(k=6) + b", data, weights="w"
    ).fit()
    spline = CubicSpline(np.quantile(study.t, np.linspace(0, 1, 6)), np.eye(6), bc_type="natural")
    basis, roughness = np.zeros((len(study.t), 2, 7)), np.zeros((7, 7))
    basis[:, 0, :6], basis[:, 1, 6] = spline(study.t), 1
    edges = np.linspace(study.t[0], 1, 200_001)
    bend = spline((edges[1:] + edges[:-1]) / 2, 2)
    roughness[:6, :6] = bend.T @ bend * (edges[1] - edges[0])
    plain = replace(study.plain, basis=basis)
    information = plain.likelihood(results.params.to_numpy())[2]

    def excess_df(log_weight):
        curvature = information + np.exp(log_weight) * roughness
        return np.trace(np.linalg.solve(curvature, information)) - results.df_model

    penalty = np.exp(brentq(excess_df, -20, 10)) * roughness
    return study, results, plain, penalty, plain.fit(penalty)


def test_it_maximises_the_penalised_likelihood(fits):
    _, results, plain, penalty, theta = fits
    loglike, _, information = plain.likelihood(theta)
    assert 3.5 < results.df_model < 6.9
    close(results.params, theta, 1e-6)
    close(results.cov_params(), np.linalg.inv(information + penalty), 1e-6)
    close(results.aic, -2 * loglike + 2 * results.df_model)


def test_its_weight_maximises_the_marginal_likelihood(fits):
    _, _, plain, penalty, _ = fits

    def laplace(factor):
        theta = plain.fit(factor * penalty)
        loglike, _, information = plain.likelihood(theta)
        volume = 4 * np.log(factor) - np.linalg.slogdet(information + factor * penalty)[1]
        return loglike - factor * theta @ penalty @ theta / 2 + volume / 2

    assert laplace(1) > max(laplace(0.8), laplace(1.25))


def test_what_follows_the_fit(fits):
    study, results, plain, penalty, theta = fits
    beta, covariance = plain.basis @ theta, np.linalg.inv(plain.likelihood(theta)[2] + penalty)
    close(results.effect()["coef"], beta.T.ravel(), 1e-6)
    close(results.r2(), definitions.r2(study.rows, beta), 1e-6)
    close(
        results.score_process("fitted").path, definitions.score_process(study.rows, beta).path, 1e-6
    )
    process = definitions.score_process(study.rows, 0 * beta)
    close(
        results.bands().center, process.path - definitions.residual_sum(plain, theta, process), 1e-6
    )

    def curve(model, theta, steps):
        return model.curve(theta, steps, [study.piece(study.data.iloc[0])], study.times)

    survival = results.predict_survival(study.data[:1], study.times, conditional=True)
    rmst = results.rmst(study.data[:1], study.times, conditional=True)
    close(
        [*survival["survival"], *rmst["rmst"]], curve(plain, theta, plain.baseline(theta)[0]), 1e-6
    )
    close([*survival["se"], *rmst["se"]], plain.delta_method(theta, curve, covariance), 1e-6)
