"""
Quick start
===========

Fit two Gaussians to the acidity of 155 lakes, print them, and draw the fit.
"""

import numpy as np

from skmix import PenalizedGaussianMixture
from skmix.datasets import load_acidity
from skmix.plotting import MixtureDisplay

X = load_acidity().data
model = PenalizedGaussianMixture(n_components=2, random_state=0).fit(X)

print("component  weight   mean     sd")
deviations = np.sqrt(model.covariances_.ravel())
for j, (weight, mean, sd) in enumerate(
    zip(model.weights_, model.means_.ravel(), deviations)
):
    print(f"{j:9}{weight:8.3f}{mean:7.3f}{sd:7.3f}")
print(f"log-likelihood {model.log_likelihood_:.2f} after {model.n_iter_} steps")

display = MixtureDisplay.from_estimator(model, X)
display.ax_.set(xlabel="log acid-neutralising capacity", title="Two kinds of lake")
display.figure_.savefig("quickstart.png")
print("The plot is in quickstart.png.")
