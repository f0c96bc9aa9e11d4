"""
Groups with heavy tails
=======================

Thirty measurements of 569 breast tumours have long tails. Gaussians spend a component on
those, and Student components come far closer to the diagnoses, which neither has seen.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import adjusted_rand_score

from skmix import PenalizedGaussianMixture, StudentMixture

X, diagnosis = load_breast_cancer(return_X_y=True, as_frame=True)
labels = {"diagnosis": diagnosis}
for kind in (PenalizedGaussianMixture, StudentMixture):
    model = kind(2, random_state=0).fit(X)  # the Gaussian fit warns of a long tail
    found = model.predict(X)
    labels[f"{kind.__name__}: ARI {adjusted_rand_score(diagnosis, found):.2f}"] = found

figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained", sharey=True)
for ax, (title, groups) in zip(axes, labels.items()):
    for _, own in sorted(X.groupby(groups), key=lambda pair: -len(pair[1])):
        ax.scatter(own["worst radius"], own["symmetry error"], s=9)
    ax.set(title=title, xlabel="worst radius")
axes[0].set_ylabel("symmetry error")
print("Degrees of freedom:", model.df_.round(1))
figure.savefig("heavy_tails.png", dpi=80)
