"""Fit a bundled data set with each estimator, from an installed and precompiled skmix."""

import warnings
from importlib.resources import files

import numpy as np
from numba.core import event

import skmix
from skmix import datasets, inference

compiled = event.RecordingListener()
event.register("numba:compile", compiled)

assert "site-packages" in skmix.__file__, skmix.__file__
assert (files("skmix") / "py.typed").is_file()
for kind, dataset, expected in [
    (skmix.PenalizedGaussianMixture, datasets.load_faithful(), -1130.95),
    (skmix.ProfileGaussianMixture, datasets.load_acidity(), -184.64),
    (skmix.NoiseUniformMixture, datasets.load_votes_1968(), -174.38),
    (skmix.InvariantGaussianMixture, datasets.load_acidity(), -184.65),
    (skmix.ExponentialMixture, datasets.load_coal_intervals(), -1196.26),
]:
    found = kind(random_state=0).fit(dataset.data).log_likelihood_
    assert abs(found - expected) < 0.01, (kind, found)
    print(f"installed {kind.__name__}: log-likelihood {found:.2f}")

# Other kinds of fit need nothing that precompile has left out.
warnings.simplefilter("ignore", UserWarning)
rng = np.random.default_rng(0)
for n, d in [(50, 1), (50, 3), (30_000, 1), (30_000, 3), (300, 40)]:
    X = rng.poisson(5 + 20 * rng.integers(2, size=(n, 1)), (n, d)) + rng.random((n, d)) * (
        n > 50
    )
    for model in [
        *(
            skmix.PenalizedGaussianMixture(3, covariance_type=c)
            for c in ("full", "tied", "diag")
        ),
        skmix.StudentMixture(),
        skmix.ProfileGaussianMixture(C=0.9),
        skmix.NoiseUniformMixture(support="range"),
        skmix.InvariantGaussianMixture(method="ensemble", n_draws=5),
        skmix.ExponentialMixture(strategy="mean", max_iter=50),
        skmix.WeibullMixture(max_iter=50),
    ]:
        model.set_params(random_state=0).fit(X.astype(np.float32)).bic(X)
        inference.bootstrap(model, X, n_resamples=3, kind="parametric", random_state=0)
    skmix.MixtureSelector(n_components=(1, 2), covariance_types="all").fit(X[:200])
    X = np.where(rng.random((n, d)) < 0.05, np.nan, X)[:1000]
    for model in [
        skmix.PenalizedGaussianMixture(),
        skmix.PenalizedGaussianMixture(covariance_type="diag", detection_limits=(3, None)),
        skmix.ProfileGaussianMixture(C=0.5),
        skmix.NoiseUniformMixture(),
        skmix.ExponentialMixture(truncation=(None, 100)),
    ]:
        model.set_params(random_state=0).fit(X).impute(X, draw=True, random_state=0)
    table = np.column_stack([X, rng.integers(2, size=len(X)), rng.poisson(2, len(X))])
    for columns in (table, np.nan_to_num(table), table[:, -2:]):
        for covariance_type in ("full", "diag"):
            model = skmix.MixedTypeMixture(
                feature_types={-1: "count"}, covariance_type=covariance_type, random_state=0
            )
            model.fit(columns).impute(columns, draw=True, random_state=0)
            inference.bootstrap(model, columns, n_resamples=3, random_state=0)
    skmix.MixtureClassifier().fit(X, np.arange(len(X)) % 2).predict(X)
    skmix.MixtureOutlierDetector(skmix.PenalizedGaussianMixture()).fit_predict(X)
    skmix.PenalizedGaussianMixture(random_state=0).partial_fit(X).partial_fit(X)
names = {happening.data["dispatcher"].__name__ for _, happening in compiled.buffer}
assert not names, f"precompile left out {names}"
