"""
Clusters among outliers
=======================

``NoiseUniformMixture`` gives the label -1 to rows that belong to no cluster, and needs no
guess of how many there are. Some of these wines have far more magnesium than the rest. Without
a noise component they stretch the groups.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_wine

from skmix import NoiseUniformMixture, PenalizedGaussianMixture
from skmix.plotting import MixtureDisplay

X = load_wine(as_frame=True).data[["flavanoids", "magnesium"]]
figure, axes = plt.subplots(
    1, 2, figsize=(10, 4), layout="constrained", sharex=True, sharey=True
)
for ax, kind in zip(axes, (PenalizedGaussianMixture, NoiseUniformMixture)):
    model = kind(2, random_state=0).fit(X)
    MixtureDisplay.from_estimator(model, X, ax=ax)
    ax.set_title(kind.__name__)
    ax.get_legend().remove()
    ax.label_outer()

outliers = X[model.predict(X) == -1]
print(f"{len(outliers)} of {len(X)} wines are noise.")
marks = ax.scatter(outliers.flavanoids, outliers.magnesium, s=50, c="C3", marker="x")
ax.set(xlim=(-0.4, 5.4), ylim=(58, 170))
ax.legend([marks, ax.lines[-1]], ["outliers", "range of the noise"], loc="upper right")
figure.savefig("outliers.png", dpi=80)
