"""
A table with text, numbers and gaps
===================================

The penguins' frame has two columns of text and four measurements, and some cells are empty.
It is fitted as it comes. The summary and the profiles then say what the three groups are, and
the species, which the model has not seen, show how real they are.
"""

import pandas as pd

from skmix import MixedTypeMixture
from skmix.datasets import load_penguins
from skmix.plotting import MixtureDisplay

penguins = load_penguins(as_frame=True)
model = MixedTypeMixture(3, random_state=0).fit(penguins.data)
print(model.summary(), end="\n\n")

labels = model.predict(penguins.data)
print(pd.crosstab(penguins.species, labels, rownames=["species"], colnames=["label"]))

display = MixtureDisplay.from_estimator(model, penguins.data, view="profiles")
display.figure_.savefig("profiles.png", dpi=90)
