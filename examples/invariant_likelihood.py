"""
A likelihood with no spikes
===========================

Put one of two Gaussians on a single row and shrink it, and the likelihood grows without limit.
The invariant likelihood averages over all shifts of the data, and levels off. On the right is
the fit that maximises it, for the eruption times of a geyser.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import trapezoid
from scipy.stats import norm

from skmix import InvariantGaussianMixture
from skmix.datasets import load_faithful
from skmix.plotting import MixtureDisplay

x = np.random.default_rng(0).normal(size=12)


def likelihood(shifts, spread):
    rows = x + np.reshape(shifts, (-1, 1))
    return (0.9 * norm.pdf(rows) + 0.1 * norm.pdf(rows, x[0], spread)).prod(axis=1)


def invariant_likelihood(spread):
    near_the_spikes = (x[0] - x)[:, None] + spread * np.linspace(-8, 8, 81)
    shifts = np.union1d(np.linspace(-3, 3, 601), near_the_spikes)
    return trapezoid(likelihood(shifts, spread), shifts)


figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
spreads = np.geomspace(1e-6, 1, 40)
left.semilogx(spreads, np.log([likelihood(0, s)[0] for s in spreads]), label="ordinary")
left.semilogx(
    spreads, np.log([invariant_likelihood(s) for s in spreads]), label="invariant"
)
left.set(xlabel="standard deviation of a component on one row", ylabel="log-likelihood")
left.legend()

X = load_faithful().data[:, :1]
model = InvariantGaussianMixture(2, random_state=0).fit(X)
print(model.summary())
MixtureDisplay.from_estimator(model, X, ax=right)
right.set_xlabel("eruption time in minutes")
figure.savefig("invariant_likelihood.png", dpi=80)
