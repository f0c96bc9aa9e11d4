"""
Survival with a rising hazard
=============================

Do patients with advanced lung cancer die at a steady rate? An exponential says that they do,
and a Weibull lets the rate change with time. Of the 228 patients, 63 were alive when last
seen, so their survival times are censored.
"""

import matplotlib.pyplot as plt

from skmix import ExponentialMixture, MixtureSelector, WeibullMixture
from skmix.datasets import load_lung
from skmix.inference import bootstrap
from skmix.plotting import MixtureDisplay

lung = load_lung()
days, alive = lung.data, lung.censored

exponential = ExponentialMixture(1).fit(days, censored=alive)
selector = MixtureSelector(WeibullMixture(), (1, 2, 3), random_state=0)
weibull = selector.fit(days, censored=alive).best_estimator_
print(selector.summary(), end="\n\n")

# The interval for the shape lies above 1, so the hazard rises.
print(bootstrap(weibull, days, censored=alive, n_resamples=499, random_state=0), end="\n\n")

survival = weibull.to_distribution()
print(f"Half of the patients live beyond day {survival.median():.0f}.")
print(
    f"{survival.ccdf(365.0):.0%} live for a year, and {survival.ccdf(730.0):.0%} for two."
)

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
for ax, model, name in zip(axes, (exponential, weibull), ("Exponential", "Weibull")):
    MixtureDisplay.from_estimator(model, days, censored=alive, view="survival", ax=ax)
    ax.set(title=f"{name}: BIC {model.bic(days, censored=alive):.0f}", xlabel="days")
figure.savefig("lung_survival.png")
