"""Fit a bundled data set with each estimator, from an installed copy of skmix."""

from importlib.resources import files

import skmix
from skmix import datasets

assert "site-packages" in skmix.__file__, skmix.__file__
assert (files("skmix") / "py.typed").is_file()
for kind, dataset, expected in [
    (skmix.PenalizedGaussianMixture, datasets.load_faithful(), -1130.26),
    (skmix.ProfileGaussianMixture, datasets.load_acidity(), -184.64),
    (skmix.NoiseUniformMixture, datasets.load_votes_1968(), -174.38),
    (skmix.InvariantGaussianMixture, datasets.load_acidity(), -184.65),
    (skmix.ExponentialMixture, datasets.load_coal_intervals(), -1196.26),
]:
    found = kind(random_state=0).fit(dataset.data).log_likelihood_
    assert abs(found - expected) < 0.01, (kind, found)
    print(f"installed {kind.__name__}: log-likelihood {found:.2f}")
