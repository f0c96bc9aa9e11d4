"""A mixed table with every type of column and awkward levels, for summaries and plots."""

from functools import cache

import numpy as np
import pandas as pd

from skmix import MixedTypeMixture

PLANS = ["$5^$10", "<b>&", "_free"]


@cache
def customers():
    """Return the table and its fit. The youngest group, component 0, never spends."""
    rng, y = np.random.default_rng(0), np.arange(600) % 3
    spends = rng.random(600) < np.array([0, 0.9, 0.4])[y]
    X = pd.DataFrame(
        {
            "plan": np.array(PLANS)[(y + (rng.random(600) < 0.2)) % 3],
            "age": rng.normal(30 + 12 * y, 3),
            "visits": rng.poisson(1 + 4 * y),
            "spend": np.where(spends, rng.normal(20 + 10 * y, 3), 0),
            "member": rng.random(600) < 0.2 + 0.3 * y,
        }
    )
    model = MixedTypeMixture(3, feature_types={"visits": "count"}, n_init=4, random_state=0)
    return X, model.fit(X)


@cache
def survey():
    """Return 50 yes-or-no items and their fit. Only the last five tell the classes apart."""
    rng, y = np.random.default_rng(0), np.arange(400) % 4 == 0
    chances = np.full((400, 50), 0.5)
    chances[:, 45:] = np.where(y, 0.95, 0.05)[:, None]
    X = rng.random(chances.shape) < chances
    return X, MixedTypeMixture(2, n_init=4, random_state=0).fit(X)
