"""
A pipeline, tuned by cross-validation
=====================================

A mixture's ``score`` is its held-out log-likelihood, so ``GridSearchCV`` needs no labels.
With 13 features and about 50 wines in a cluster, covariances need shrinking: either by a
larger ``penalty``, or by a ``C`` that makes them more alike.
"""

import warnings

import matplotlib.pyplot as plt
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer

from skmix import PenalizedGaussianMixture, ProfileGaussianMixture

# The grid goes on to penalties that are too heavy, which the scores will show.
warnings.filterwarnings("ignore", "The penalty supplies")

X, cultivar = load_wine(return_X_y=True)
folds = KFold(4, shuffle=True, random_state=0)
searches = [
    (
        PenalizedGaussianMixture(3, random_state=0),
        "penalty",
        [0.1, 0.3, 1, 3, 10, 30, 100, 300],
    ),
    (ProfileGaussianMixture(3, n_init=8, random_state=0), "C", [0.1, 0.3, 0.5, 0.7, 1.0]),
]

figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained", sharey=True)
for ax, (mixture, name, values) in zip(axes, searches):
    pipeline = make_pipeline(PowerTransformer(), mixture)
    key = f"{pipeline.steps[-1][0]}__{name}"
    search = GridSearchCV(pipeline, {key: values}, cv=folds).fit(X)
    agreement = adjusted_rand_score(cultivar, search.predict(X))
    print(f"best {name} = {search.best_params_[key]}, adjusted Rand index {agreement:.2f}")
    ax.plot(values, search.cv_results_["mean_test_score"], "o-")
    ax.set(title=type(mixture).__name__, xlabel=name)
axes[0].set(xscale="log", ylabel="held-out log-likelihood per row")
figure.savefig("grid_search.png")
