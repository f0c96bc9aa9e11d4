"""
Classifying rows that have gaps
===============================

``MixtureClassifier`` uses whichever measurements a wine has. Linear discriminant analysis needs
the gaps filled first.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_wine
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.impute import SimpleImputer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from skmix import MixtureClassifier

X, cultivar = load_wine(return_X_y=True)
shares, chance = [0, 0.15, 0.3, 0.45], np.random.default_rng(0).random(X.shape)
models = {
    "MixtureClassifier": MixtureClassifier(),
    "SimpleImputer and LDA": make_pipeline(SimpleImputer(), LinearDiscriminantAnalysis()),
}
figure, ax = plt.subplots(figsize=(5.5, 3.8), layout="constrained")
for name, model in models.items():
    tables = (np.where(chance < share, np.nan, X) for share in shares)
    accuracies = [cross_val_score(model, table, cultivar).mean() for table in tables]
    print(f"{name:22}", np.round(accuracies, 3))
    ax.plot(shares, accuracies, "o-", label=name)
ax.set(xlabel="share of values blanked out", ylabel="cross-validated accuracy")
ax.legend()
figure.savefig("classes_with_gaps.png", dpi=80)
