"""
Missing, censored, truncated and partly known
=============================================

Four kinds of simulated data that bias an ordinary fit, each with the argument that describes
it. The dashed line is the fitted density of what was recorded.
"""

import matplotlib.pyplot as plt
import numpy as np

from skmix import PenalizedGaussianMixture
from skmix.plotting import MixtureDisplay

rng = np.random.default_rng(0)
figure, axes = plt.subplots(2, 2, figsize=(10, 7.5), layout="constrained")


def show(ax, title, X, truth, **params):
    model = PenalizedGaussianMixture(2, random_state=0, **params).fit(X)
    print(f"{title}: the means are {truth}, and the fit has {model.means_[:, -1].round(2)}")
    MixtureDisplay.from_estimator(model, X, ax=ax)
    ax.set_title(title)
    return model


# The larger the first column is, the more often the second is missing.
X = rng.normal(4 * rng.integers(2, size=(400, 1)), size=(400, 2)) @ [[1, 0.5], [0, 0.5]]
gaps = rng.random(400) < (X[:, 0] + 2) / 12
X[gaps, 1] = np.nan
model = show(axes[0, 0], "NaN, and impute", X, (0, 4))
axes[0, 0].plot(*model.impute(X)[gaps].T, "k+", markersize=4, label="imputed")
axes[0, 0].legend()

# An instrument reads -0.3 for anything lower.
X = rng.normal(3.5 * (rng.random((2000, 1)) < 0.3)).clip(-0.3)
show(axes[0, 1], "detection_limits", X, (0, 3.5), detection_limits=(-0.3, None))

# Only values between 0 and 5 were kept.
x = rng.normal(np.where(rng.random(5000) < 0.6, 0.5, 4))
show(axes[1, 0], "truncation", x[(x > 0) & (x < 5), None], (0.5, 4), truncation=(0, 5))

# Most of these test statistics come from the null hypothesis, whose distribution is known.
X = rng.normal(2.5 * (rng.random((2000, 1)) < 0.15))
null = {"means": [[0], [np.nan]], "covariances": [[[1]], [[np.nan]]]}
show(axes[1, 1], "fixed", X, (0, 2.5), fixed=null)

figure.savefig("incomplete_data.png")
