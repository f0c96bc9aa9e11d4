"""
Covariance structures
=====================

The three letters of mclust's names say whether the volume, the shape and the orientation are
equal among the components (E), vary (V), or are those of a sphere (I). Here are six of the
fourteen on the petals of iris, with the plain likelihood that mclust uses.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_iris

from skmix import PenalizedGaussianMixture
from skmix.plotting import MixtureDisplay

X = load_iris(as_frame=True).data.iloc[:, 2:]
figure, axes = plt.subplots(
    2, 3, figsize=(10, 4.7), sharex=True, sharey=True, layout="constrained"
)
for ax, name in zip(axes.flat, ("EII", "VII", "VVI", "EEE", "VEV", "VVV")):
    model = PenalizedGaussianMixture(
        3, covariance_type=name, penalty=0, random_state=0
    ).fit(X)
    MixtureDisplay.from_estimator(model, X, ax=ax)
    ax.set(title=f"{name}: BIC {model.bic(X):.0f}", aspect="equal")
    ax.get_legend().remove()
    ax.label_outer()
axes[0, 0].set(xlim=(0, 7.6), ylim=(-0.9, 3.4))
figure.savefig("covariance_structures.png", dpi=80)
