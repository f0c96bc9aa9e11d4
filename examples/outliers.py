"""
Outlier detection
=================

``NoiseUniformMixture`` gives the label -1 to rows that belong to no cluster, and needs no
guess of how many there are. In 1968 the Republican vote fell into two groups of states,
with a few states far below both.
"""

from skmix import NoiseUniformMixture
from skmix.datasets import load_votes_1968
from skmix.plotting import MixtureDisplay

votes = load_votes_1968()
model = NoiseUniformMixture(n_components=2, random_state=0).fit(votes.data)

low, high = model.noise_bounds_.ravel()
print(
    f"Noise has weight {model.noise_weights_[0]:.2f}, between {low:.1f}% and {high:.1f}%."
)
print("Outliers:", ", ".join(votes.state[model.predict(votes.data) == -1]))
print("A new state at 90% gets the label", model.predict([[90.0]])[0])

display = MixtureDisplay.from_estimator(model, votes.data)
display.ax_.set(xlabel="Republican share of the vote, %", title="US states in 1968")
display.figure_.savefig("outliers.png")
