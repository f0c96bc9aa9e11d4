"""
Two answers on one curve
========================

The likelihood of two Gaussians for the acidity of lakes has two maxima. The profile shows both,
against the ratio of the components' standard deviations.
"""

import matplotlib.pyplot as plt

from skmix import ProfileGaussianMixture
from skmix.datasets import load_acidity
from skmix.plotting import MixtureDisplay, ProfileDisplay

X = load_acidity().data
model = ProfileGaussianMixture(2, random_state=0).fit(X)
print(model.summary())

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
ProfileDisplay.from_estimator(model, ax=axes[0])
for ax, mode in zip(axes[1:], model.maxima_):
    values = (mode[name] for name in ("weights", "means", "covariances"))
    MixtureDisplay.from_estimator(ProfileGaussianMixture.from_parameters(*values), X, ax=ax)
    ax.set(
        title=f"the mode at k = {mode['k']:.2f}", xlabel="log acid-neutralising capacity"
    )
figure.savefig("profile_likelihood.png", dpi=80)
