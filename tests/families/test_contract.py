"""What a family from outside the package may rely on; see docs/contributing.md."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import invgauss

from skmix import PenalizedGaussianMixture
from skmix._data.scaling import ColumnRules
from skmix._engine.model import REGULAR, Step
from skmix._engine.runs import EMOptions
from skmix._families.base import Family, join_runs, step_weights
from skmix._families.gaussian.family import Gaussian
from skmix._families.parameters import Parameter, join, weights_and_means
from skmix._families.prior import HasPrior
from skmix._methods.base import Method
from skmix._search.choice import penalized_maxima
from skmix._search.starts import varied_starts
from skmix._shell.base import BaseMixture
from skmix.inference import bootstrap, order_test
from tests.common import ROOT, sample_of

PAGE = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")


class Walds(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    shapes: np.ndarray


@dataclass(frozen=True)
class Wald(Family):
    """Inverse Gaussians of one feature. They have two parameters, and no density at 0."""

    n_components: int
    n_features: int = 1

    @property
    def size(self):
        return 3 * self.n_components

    @property
    def n_parameters(self):
        return self.size - 1

    def split(self, params):
        k = self.n_components
        return Walds(params[..., :k], *(params[..., i : i + k, None] for i in (k, 2 * k)))

    def log_joint(self, factors, columns):
        (weights, means, shapes), x = self.split(factors), columns[0]
        assert (x > 0).all()
        levels = np.log(weights)[..., None] + np.log(shapes / (2 * np.pi * x**3)) / 2
        return levels - shapes * (x - means) ** 2 / (2 * means**2 * x)

    def moments(self, factors, columns, responsibilities):
        x = columns[0]
        return join_runs(*(responsibilities @ t for t in (np.ones(x.size), x, 1 / x)))

    def m_step(self, statistics, params, factors, total):
        counts, sums, inverse_sums = self.split(statistics)
        (weights, means, shapes), n = self.split(params), counts[..., None]
        new_weights, by_weight = step_weights(counts, weights, total)
        by_mean = shapes * (sums - n * means) / means**3 / total
        by_shape = (n / shapes - sums / means**2 + 2 * n / means - inverse_sums) / 2 / total
        return Step(
            statistics[:, -1],
            join_runs(new_weights, sums / n, 1 / (inverse_sums / n - n / sums)),
            join_runs(by_weight, by_mean, by_shape),
        )

    def variances(self, params):
        _, means, shapes = self.split(params)
        return means**3 / shapes

    def draw(self, params, parts, rng):
        _, means, shapes = self.split(params)
        return rng.wald(means[parts], shapes[parts])

    def from_labels(self, sample, labels):
        x, k = sample.rows_transposed[0], self.n_components
        counts = (labels[:, None] == np.arange(k)[:, None]) * sample.counts + 1e-3
        means = counts @ x / counts.sum(axis=-1)
        return join_runs(
            counts.sum(axis=-1) / counts.sum(axis=(1, 2))[:, None], means, means
        )

    def restore(self, params, scaling):
        parts = self.split(params)
        order = self.order(parts.means)
        return {name: part[order] for name, part in parts._asdict().items()}

    def standardize(self, values, scaling):
        return join(*(values[name] for name in Walds._fields))

    def parameters(self, scaling, labels):
        places = self.split(np.arange(self.size))
        return weights_and_means(places, scaling.scale, labels) + [
            Parameter(f"shape_{j}", "positive", at) for j, (at,) in enumerate(places.shapes)
        ]

    def marginal(self, params, features):
        return self, params

    def check_degeneracy(self, sample, params, background=None):
        return REGULAR


def estimator_for(family_type, n_components=2):
    @dataclass(frozen=True)
    class WaldMethod(Method):
        column_rules = ColumnRules(origin=0.0, rescale=False, drop_dependent=False)
        takes_censored = True

        def family(self, scaling):
            return family_type(self.n_components)

    class WaldMixture(BaseMixture):
        _method_type = WaldMethod

        def __init__(
            self,
            n_components=2,
            n_init=20,
            tol=1e-11,
            max_iter=10_000,
            resolution=0,
            n_jobs=None,
            random_state=0,
            verbose=0,
        ):
            vars(self).update({k: v for k, v in locals().items() if k[0] not in "s_"})

    return WaldMixture(n_components)


def durations(n_rows):
    rng = np.random.default_rng(0)
    late = rng.random((n_rows, 1)) < 0.6
    return rng.wald(np.where(late, 10.0, 1.0), np.where(late, 100.0, 5.0))


@pytest.mark.parametrize("n_rows", [500, 512])
def test_the_fit_is_an_optimisers_whether_or_not_the_rows_are_padded(n_rows):
    X = durations(n_rows)

    def loss(t):
        return -np.log(
            invgauss.pdf(X, t[1:3] / t[3:], scale=t[3:]) @ [t[0], 1 - t[0]]
        ).sum()

    bounds = [(0.1, 0.9)] + [(0.1, 1000)] * 4
    best = minimize(loss, [0.4, 1, 10, 5, 100], bounds=bounds, tol=1e-14)
    model = estimator_for(Wald).fit(X)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-4)
    assert_allclose(join(model.means_, model.shapes_), best.x[1:], rtol=0.01)
    assert model.score_samples(X[:3]).shape == (3,)


def test_inference_covers_both_parameters():
    X = durations(500)
    result = bootstrap(estimator_for(Wald).fit(X), X, n_resamples=200, random_state=0)
    assert result.names[2:] == ["mean_0", "mean_1", "shape_0", "shape_1"]
    # With known labels, a shape's relative error is the root of 2 / n.
    relative = result.standard_error[4:] / result.estimate[4:]
    assert_allclose(relative, np.sqrt(2 / (500 * result.estimate[:2])), rtol=0.3)
    test = order_test(estimator_for(Wald, 1), X, n_resamples=19, random_state=0)
    assert test.pvalue == 0.05


@pytest.mark.parametrize(
    "member",
    [
        "n_parameters",
        "split",
        "restore",
        "standardize",
        "parameters",
        "from_labels",
        "check_degeneracy",
    ],
)
def test_a_default_that_suits_only_means_is_refused_by_name(member):
    lacking = type("Lacking", (Wald,), {member: getattr(Family, member)})
    with pytest.raises(NotImplementedError, match=f"must define {member}"):
        bootstrap(estimator_for(lacking), durations(100), n_resamples=2)


def test_resamples_do_not_lose_their_censoring_in_silence():
    X, censored = durations(100), np.arange(100) < 10
    with pytest.raises(NotImplementedError, match="must define record"):
        bootstrap(estimator_for(Wald), X, censored=censored, kind="parametric")


@dataclass(frozen=True)
class Wrapped(Family, HasPrior):
    """A Gaussian behind a family that has nothing compiled."""

    inner: Gaussian
    n_components = property(lambda self: self.inner.n_components)
    n_features = property(lambda self: self.inner.n_features)
    size = property(lambda self: self.inner.size)
    n_parameters = property(lambda self: self.inner.n_parameters)

    def with_penalties(self, constants):
        return replace(self, inner=self.inner.with_penalties(constants))


def _delegate(name):
    return lambda self, *arguments: getattr(self.inner, name)(*arguments)


for _name in (
    *("split", "variances", "draw", "factorize", "log_joint", "moments", "m_step"),
    *("from_labels", "check_degeneracy", "occam_factors"),
):
    setattr(Wrapped, _name, _delegate(_name))
Wrapped.__abstractmethods__ = frozenset()


def test_a_numpy_family_around_one_gaussian_column_takes_the_automatic_penalty():
    X = np.log(durations(300))
    sample, options = sample_of(X), EMOptions(20, 1e-11, 10_000)
    family = Wrapped(Gaussian.plain(sample.scaling, 2))
    starts = varied_starts(family, sample, options, np.random.default_rng(0))
    best = penalized_maxima(family, sample, starts, options)[0]
    expected = PenalizedGaussianMixture(random_state=0).fit(X)
    for name, value in family.inner.restore(best.params, sample.scaling).items():
        assert_allclose(value, getattr(expected, f"{name}_"), rtol=1e-3, atol=1e-4)


def test_the_page_says_when_to_write_each_member():
    table = PAGE.split("### Which members to write")[1].split("\n\n")[2]
    listed = set(re.findall(r"`(\w+)`", table)) - {"n_components", "n_features"}
    assert listed == {name for name in dir(Family) if not name.startswith("_")}


def test_the_walk_through_a_fit_names_real_functions():
    steps = re.findall(r"^\| `(\w+)` \| `([\w/]+\.py)` \|", PAGE, re.MULTILINE)
    assert len(steps) >= 10
    for function, path in steps:
        assert f"def {function}(" in (ROOT / "skmix" / path).read_text(encoding="utf-8")
