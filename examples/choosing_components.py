"""
How many components?
====================

``MixtureSelector`` fits more and more components and keeps the best whose groups can be told
apart. A bootstrap test asks the same of the velocities of 82 galaxies, with a stated error
rate.
"""

import matplotlib.pyplot as plt

from skmix import MixtureSelector, PenalizedGaussianMixture, inference
from skmix.datasets import load_galaxies
from skmix.plotting import MixtureDisplay, SelectionDisplay

X = load_galaxies().data / 1000
selector = MixtureSelector().fit(X)
print(selector.summary(), end="\n\n")
for k in (1, 2, 3):
    test = inference.order_test(
        PenalizedGaussianMixture(k), X, n_resamples=99, random_state=0
    )
    print(f"{k} against {k + 1} components: p = {test.pvalue:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
SelectionDisplay.from_estimator(selector, ax=left)
MixtureDisplay.from_estimator(selector, X, ax=right)
right.set_xlabel("velocity, 1000 km/s")
figure.savefig("choosing_components.png", dpi=80)
