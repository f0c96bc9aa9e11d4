"""
Where GaussianMixture goes wrong
================================

scikit-learn's ``GaussianMixture`` starts from k-means on the raw columns and adds a fixed
``reg_covar`` to every variance, so its answer depends on the units. Here the geyser's
eruptions are timed in days, as a spreadsheet would, and then beside a column of noise.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.mixture import GaussianMixture

from skmix import PenalizedGaussianMixture
from skmix.datasets import load_faithful
from skmix.plotting import MixtureDisplay

minutes = load_faithful().data[:, :1]
days = minutes / (24 * 60)
with_noise = np.hstack([minutes, np.random.default_rng(0).normal(0, 100, minutes.shape)])

figure, axes = plt.subplots(
    2, 2, figsize=(9, 6), layout="constrained", sharex="row", sharey="row"
)
for row, X, unit in zip(axes, (days, with_noise), ("days", "minutes")):
    for ax, kind in zip(row, (GaussianMixture, PenalizedGaussianMixture)):
        fit = kind(2, random_state=0).fit(X)
        print(f"{kind.__name__:25} {unit:8} log-likelihood per row {fit.score(X):.3f}")
        MixtureDisplay.from_estimator(fit, X, ax=ax)
        ax.set(title=kind.__name__, xlabel=f"eruption time in {unit}")
        ax.locator_params(nbins=5)
        ax.get_legend().remove()
for ax in axes[1]:
    ax.set_ylabel("an irrelevant column")
figure.savefig("versus_gaussian_mixture.png", dpi=90)
