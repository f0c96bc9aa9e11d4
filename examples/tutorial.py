"""
From a table to intervals
=========================

The steps of the tutorial: four measurements of 178 wines, of which a tenth are blanked out.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_wine

from skmix import MixtureSelector, inference
from skmix.plotting import MixtureDisplay, SelectionDisplay

wine = load_wine(as_frame=True).data[
    ["alcohol", "flavanoids", "color_intensity", "proline"]
]
wine = wine.mask(np.random.default_rng(0).random(wine.shape) < 0.1)
model = MixtureSelector().fit(wine)
print(model.summary())

MixtureDisplay.from_estimator(model, wine).figure_.savefig("tutorial_pairs.png", dpi=80)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
SelectionDisplay.from_estimator(model, ax=left)
shown = ["flavanoids", "color_intensity"]
MixtureDisplay.from_estimator(model, wine, features=shown, view="uncertainty", ax=right)
figure.savefig("tutorial_doubts.png", dpi=80)

result = inference.bootstrap(model, wine, n_resamples=199, random_state=0)
for name, (low, high) in zip(result.names, result.confidence_interval(0.95)):
    if name.startswith("weight") or name.endswith("[alcohol]"):
        print(f"{name:22}{low:7.2f} to {high:.2f}")
