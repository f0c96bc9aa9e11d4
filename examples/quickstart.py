"""
Quick start
===========

Find the groups in the acidity of 155 lakes, print them, and draw the fit.
"""

from skmix import MixtureSelector
from skmix.datasets import load_acidity
from skmix.plotting import MixtureDisplay

X = load_acidity().data
model = MixtureSelector().fit(X)
print(model.summary())

display = MixtureDisplay.from_estimator(model, X)
display.ax_.set(xlabel="log acid-neutralising capacity", title="Two kinds of lake")
display.figure_.savefig("quickstart.png")
print("The plot is in quickstart.png.")
