"""A table with every type of column, its true parameters, and a naive likelihood."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, poisson

from skmix import MixedTypeMixture
from tests.common import DATA

WEIGHTS = np.array([0.35, 0.65])
MEANS = np.array([[0.0, 1.0, 20.0], [3.0, -1.0, 30.0]])  # of x, y and spend
COVARIANCES = np.array(
    [[[1, 0.6, 1], [0.6, 1, 0.5], [1, 0.5, 9]], [[2, -0.5, 0], [-0.5, 1, 1], [0, 1, 16]]]
)
COLOURS = np.array(["blue", "green", "red"], object)
OF_COLOURS = np.array([[0.7, 0.2, 0.1], [0.15, 0.35, 0.5]])
OF_MEMBER, OF_ZERO, RATES = np.array([[0.8, 0.3], [0.6, 0.2], [1.0, 4.0]])
COUNT = {"visits": "count"}


def customers(n_rows=400, gaps=0.0, seed=0):
    """Return the frame and each row's group."""
    rng = np.random.default_rng(seed)
    groups = (rng.random(n_rows) < WEIGHTS[1]).astype(int)
    noise = np.linalg.cholesky(COVARIANCES)[groups] @ rng.normal(size=(n_rows, 3, 1))
    x, y, spend = (MEANS[groups] + noise[..., 0]).T
    frame = pd.DataFrame(
        {
            "colour": COLOURS[
                (rng.random((n_rows, 1)) > OF_COLOURS.cumsum(1)[groups]).sum(1)
            ],
            "x": x,
            "visits": rng.poisson(RATES[groups]),
            "y": y,
            "member": rng.random(n_rows) < OF_MEMBER[groups],
            "spend": spend * (rng.random(n_rows) > OF_ZERO[groups]),
        }
    )
    return frame.mask(rng.random(frame.shape) < gaps) if gaps else frame, groups


def fitted(X, n_components=2, sample_weight=None, **params):
    params = {"feature_types": COUNT, "random_state": 0} | params
    return MixedTypeMixture(n_components, **params).fit(X, sample_weight=sample_weight)


def naive_joint(model, frame):
    """Return weight x likelihood, of shape (n_rows, n_components), a cell at a time."""
    k, names = len(model.weights_), model.gaussian_features_
    covariances = model.covariances_
    if model.covariance_type == "diag":
        covariances = [np.diag(variances) for variances in covariances]
    elif model.covariance_type == "tied":
        covariances = [covariances] * k
    joint = np.tile(model.weights_, (len(frame), 1))
    for i, row in enumerate(frame.to_dict("records")):
        seen = {name: value for name, value in row.items() if not pd.isna(value)}
        for name, value in list(seen.items()):
            if name in model.categories_:
                joint[i] *= model.probabilities_[name][
                    :, list(model.categories_[name]).index(value)
                ]
            elif name in model.rates_:
                joint[i] *= poisson.pmf(value, model.rates_[name])
            elif name in model.zero_probabilities_:
                zero = model.zero_probabilities_[name]
                joint[i] *= zero if value == 0 else 1 - zero
                if value == 0:
                    del seen[name]
        if at := [f for f, name in enumerate(names) if name in seen]:
            for j in range(k):
                normal = multivariate_normal(
                    model.means_[j, at], covariances[j][np.ix_(at, at)]
                )
                joint[i, j] *= normal.pdf([seen[names[f]] for f in at])
    return joint


def real_table(name, folder="external"):
    """A table that may not be bundled."""
    path = DATA / folder / f"{name}.csv"
    if not path.exists():
        pytest.skip(f"{name}.csv may not be bundled, and no copy lies beside the checkout")
    return pd.read_csv(
        path, keep_default_na=False, na_values=["", "NA"][: 1 + (folder != "mixed")]
    )
