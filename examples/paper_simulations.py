"""Redraw the simulated figures and tables of Chauvel and O'Quigley (Biometrics, 2017).

Each is a single sample of 200 uncensored subjects, here and in the paper, so the two agree only
within sampling error. Every seed is 0. Figures go to output/.
"""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from nphformula import TVPHReg, simulate

# The tables below repeat this warning in their notes.
warnings.filterwarnings("ignore", "R2 and AIC disagree")

output = Path("output")
output.mkdir(exist_ok=True)


def sample(beta, covariates="binary", **options):
    data = simulate(200, beta, covariates, seed=0, **options)
    return TVPHReg.from_formula("Surv(time, status) ~ .", data)


def save(figure, name):
    figure.savefig(output / name, dpi=150)
    print(f"Saved {output / name}")


def save_bands(model, name, changepoints=None):
    """Draw the paper's band above the calibrated one, which keeps its level for strong effects."""
    results, count = model.fit(), len(model.covariate_names)
    figure, rows = plt.subplots(2, count, figsize=(5 * count, 8), layout="constrained")
    for method, axes in zip(["kolmogorov", "calibrated"], rows, strict=True):
        results.bands(method=method, seed=0).plot(changepoints=changepoints, ax=axes)
    save(figure, name)


print("Each figure and table is a single sample of 200 subjects, as in the paper. From one sample")
print("to the next R2 varies by about 0.06, so these numbers will differ from the paper's.")

print("\n## The drift of the process follows the integral of beta(t)\n")
drifts = {
    "$\\beta = 0$": (0, None),
    "$\\beta = 0.5$": (0.5, None),
    "$\\beta(t) = I(t \\leq 0.5)$": (lambda t: 1.0 * (t <= 0.5), 0.5),
    "$\\beta(t) = I(t \\leq 1/3) + 0.5 I(t > 2/3)$": (
        lambda t: np.select([t <= 1 / 3, t > 2 / 3], [1, 0.5]),
        [1 / 3, 2 / 3],
    ),
}
figure, axes = plt.subplots(2, 2, figsize=(9, 7), sharey=True, layout="constrained")
for ax, (title, (beta, changepoints)) in zip(axes.flat, drifts.items(), strict=True):
    sample(beta, "normal").score_process().plot(changepoints=changepoints, ax=ax)
    ax.set_title(title, loc="left")
save(figure, "paper_drifts.png")

print("\n## A constant effect, beta = 1.5\n")
model = sample(1.5)
results = model.fit()
print(f"Estimate {results.params['x1']:.2f}, R2 {results.r2():.2f}. The paper has 1.59 and 0.35.")
print(
    f"The path stops at t = {model.score_process().path.index[-1]:g}, when one group has died out."
)
save_bands(model, "paper_constant.png")

print("\n## A fading effect, beta(t) = 3 (1 - t)^2\n")
model = sample(lambda t: 3 * (1 - t) ** 2)
ratio = model.score_process().slope_ratio("x1", 0.5)
shapes = ["1", "1 - t", "(1 - t)**2", "1 - t**2", f"step(0.5, {ratio:.2f})"]
print(model.compare_shapes({"x1": shapes}))
print(f"\nThe ratio of the slopes at t = 0.5 is {ratio:.2f}; the paper has 0.16. For models 0 to 4")
print("it has estimates 1.06, 2.45, 3.73, 1.77, 1.83 and R2 0.25, 0.36, 0.37, 0.34, 0.34.")
print("Over many samples, model 2 averages an estimate of 3.0 (SD 0.5) and an R2 of 0.29 (0.06):")
print("the paper's sample is a strong one, and this is a weak one.")
save_bands(model, "paper_fading.png", changepoints=0.5)

print("\n## Two correlated covariates, beta1(t) = I(t <= 0.5) and beta2 = -1\n")
model = sample([lambda t: 1.0 * (t <= 0.5), -1], "normal", correlation=0.5)
grid = model.changepoint_grid("x1", [0.45, 0.5, 0.55, 0.6, 0.65, 0.7])
print(grid)
print("\nFor models 0 to 5 the paper has R2 0.35, 0.37, 0.35, 0.39, 0.37, 0.32, and 0.24 for")
print("constant effects.")
save_bands(model, "paper_two_covariates.png", changepoints={"x1": grid["t"].dropna().iloc[0]})
