"""Histograms of rounded values, whose step is known from how they were made."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skmix import PenalizedGaussianMixture
from skmix.plotting import MixtureDisplay

EXACT = PenalizedGaussianMixture.from_parameters([0.5, 0.5], [2.3, 3.9], [0.3, 0.3])


def bars(model, x, **options):
    """Return the left edges, the widths and the heights of the histogram's bars."""
    patches = MixtureDisplay.from_estimator(model, x, **options).ax_.patches
    return np.transpose(
        [(bar.get_x(), bar.get_width(), bar.get_height()) for bar in patches]
    )


def scale_means(n_items, skipped=0.0):
    rng = np.random.default_rng(0)
    trait = rng.normal(np.repeat([2.3, 3.9], 400), 0.5)
    items = np.clip(np.rint(rng.normal(trait[:, None], 0.7, (800, n_items))), 1, 5)
    items[rng.random(items.shape) < skipped] = np.nan
    return np.nanmean(items, axis=1, keepdims=True)


@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize(
    "n_items, decimals, skipped",
    [(3, 2, 0), (3, 1, 0), (7, 2, 0), (7, 1, 0), (4, 15, 0), (4, 15, 0.02), (5, 2, 0.03)],
)
def test_each_possible_scale_mean_has_one_bar(n_items, decimals, skipped, fitted):
    X = scale_means(n_items, skipped).round(decimals)
    model = PenalizedGaussianMixture(1).fit(X) if fitted else EXACT
    lefts, widths, heights = bars(model, X)
    centers = n_items * (lefts + widths / 2)
    assert_allclose(widths, 1 / n_items, rtol=0.01)
    assert_allclose(centers, np.rint(centers), atol=0.1)
    assert widths @ heights == pytest.approx(1)


def test_a_table_of_counts_is_drawn_as_its_rows():
    X = scale_means(3).round(2)
    values, counts = np.unique(X, return_counts=True)
    assert_allclose(bars(EXACT, values, sample_weight=counts), bars(EXACT, X))


def test_point_masses_among_exact_values_make_no_grid():
    x = np.append(np.random.default_rng(0).uniform(1, 5, 400), np.repeat([1, 3, 5], 130))
    assert bars(EXACT, x)[1].max() < 0.1
