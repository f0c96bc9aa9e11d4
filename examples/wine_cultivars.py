"""
Three cultivars of wine
=======================

The thirteen measurements of 178 wines are taken as they come. ``MixtureSelector`` is told
nothing, and finds the three cultivars and a few unusual wines. ``GaussianMixture`` is told that
there are three groups, but starts from k-means on the raw columns, where proline has the
largest numbers.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linear_sum_assignment
from sklearn.datasets import load_wine
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.cluster import contingency_matrix
from sklearn.mixture import GaussianMixture

from skmix import MixtureSelector

wine = load_wine(as_frame=True)
X = wine.data
peers = [GaussianMixture(3, random_state=seed).fit(X) for seed in range(21)]
scores = [adjusted_rand_score(wine.target, peer.predict(X)) for peer in peers]
print("GaussianMixture's adjusted Rand index by seed:", np.round(scores, 2))
labels = {"The three cultivars": wine.target}
for name, model in [
    ("MixtureSelector()", MixtureSelector().fit(X)),
    ("GaussianMixture(3)", peers[np.argsort(scores)[10]]),  # the median seed
]:
    found = model.predict(X)
    labels[f"{name}: ARI {adjusted_rand_score(wine.target, found):.2f}"] = found

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained", sharey=True)
for ax, (title, groups) in zip(axes, labels.items()):
    # Each group takes the colour of the cultivar that it matches, and any other is black.
    _, matches = linear_sum_assignment(
        contingency_matrix(wine.target, groups), maximize=True
    )
    colours = dict(zip(matches, ("C0", "C1", "C2")))
    ax.scatter(
        X.flavanoids, X.color_intensity, s=18, c=[colours.get(j, "k") for j in groups]
    )
    ax.set(title=title, xlabel="flavanoids")
axes[0].set_ylabel("colour intensity")
figure.savefig("wine_cultivars.png", dpi=85)
