"""
Waiting times and lifetimes
===========================

Did British coal-mine disasters come at one steady rate, or at two? The same question is
then put to the survival of lung cancer patients, some of whom were alive when last seen.
"""

import matplotlib.pyplot as plt
import numpy as np

from skmix import ExponentialMixture
from skmix.datasets import load_coal_intervals, load_lung
from skmix.inference import exponential_homogeneity_test, standard_errors

days = load_coal_intervals().data
test = exponential_homogeneity_test(days, n_simulations=999, random_state=0)
print(test, standard_errors(test.alternative, days), sep="\n\n", end="\n\n")

lung = load_lung()
options = {"censored": lung.censored, "n_simulations": 999, "random_state": 0}
print(exponential_homogeneity_test(lung.data, **options))
patients = ExponentialMixture(1).fit(lung.data, censored=lung.censored)
print(f"Mean survival is {patients.means_[0, 0]:.0f} days.")
print(f"Ignoring the censoring would give {lung.data.mean():.0f}.")

figure, ax = plt.subplots(layout="constrained")
ordered = np.sort(days.ravel())
ax.plot(ordered, 1 - np.arange(ordered.size) / ordered.size, "k.", label="observed")
grid = np.linspace(0, ordered[-1], 200)
for model, label in ((test.null, "one rate"), (test.alternative, "two rates")):
    ax.plot(grid, model.to_distribution().ccdf(grid), label=label)
ax.set(
    yscale="log",
    ylim=(2e-3, 1.2),
    xlabel="days between disasters",
    ylabel="share of intervals that are longer",
    title="British coal mines",
)
ax.legend()
figure.savefig("lifetimes.png")
