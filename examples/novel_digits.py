"""
Detecting a digit that was never seen
=====================================

A detector learns the handwritten digits 0 to 8, and is then shown new ones, nines among them.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.metrics import RocCurveDisplay
from sklearn.model_selection import train_test_split
from sklearn.neighbors import LocalOutlierFactor
from sklearn.pipeline import make_pipeline

from skmix import MixtureOutlierDetector

train, test, known, digit = train_test_split(*load_digits(return_X_y=True), random_state=0)
figure, ax = plt.subplots(figsize=(5.5, 4.5), layout="constrained")
for detector in (
    MixtureOutlierDetector(contamination=0.05),
    IsolationForest(contamination=0.05, random_state=0),
    LocalOutlierFactor(contamination=0.05, novelty=True),
):
    pipeline = make_pipeline(PCA(20, random_state=0), detector).fit(train[known != 9])
    name, flagged = type(detector).__name__, pipeline.predict(test) == -1
    print(f"{name} flags {flagged[digit == 9].mean():.0%} of the nines", end=" ")
    print(f"and {flagged[digit != 9].mean():.0%} of the other digits.")
    RocCurveDisplay.from_predictions(
        digit == 9, -pipeline.score_samples(test), name=name, ax=ax
    )
ax.set(xlabel="share of known digits flagged", ylabel="share of nines flagged")
figure.savefig("novel_digits.png", dpi=80)
