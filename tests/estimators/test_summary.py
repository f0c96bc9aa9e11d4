"""What an estimator shows of itself: its summary, its verbose output and its help."""

import pydoc
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from scipy.special import entr
from scipy.stats import multivariate_t, uniform, weibull_min
from sklearn.exceptions import NotFittedError

import skmix
from skmix import (
    ExponentialMixture,
    MixtureSelector,
    NoiseUniformMixture,
    PenalizedGaussianMixture,
    ProfileGaussianMixture,
    StudentMixture,
    WeibullMixture,
)
from skmix.datasets import load_votes_1968
from tests import naive
from tests.common import (
    ACIDITY,
    ESTIMATORS,
    every_estimator,
    fit,
    fit_quietly,
    matrices,
    two_groups,
)


def from_scipy(model, X):
    """The rows' log-densities and responsibilities, from the public attributes alone."""
    weights = model.weights_
    if isinstance(model, ExponentialMixture):
        return naive.mixed(weights, (naive.exponential(X, m) for m in model.means_))
    if isinstance(model, WeibullMixture):
        each = zip(model.shapes_, model.scales_)
        return naive.mixed(
            weights, [weibull_min.logpdf(X, c, 0, s).sum(1) for c, s in each]
        )
    if isinstance(model, StudentMixture):
        each = zip(model.means_, matrices(model), model.df_)
        return naive.mixed(weights, [multivariate_t(*one).logpdf(X) for one in each])
    parts = [naive.gaussian(X, *each) for each in zip(model.means_, matrices(model))]
    if isinstance(model, NoiseUniformMixture):
        low, high = model.noise_bounds_[0].T
        parts.append(uniform(low, high - low).logpdf(X).sum(axis=1))
        weights = np.append(weights, model.noise_weights_)
    return naive.mixed(weights, parts)


@every_estimator
def test_it_has_the_size_the_criteria_and_the_components(kind):
    X = pd.DataFrame(two_groups(kind, d=2), columns=["dose", "a<b>&c"])
    weights = np.arange(200) % 2 + 1
    model = fit(kind, X, sample_weight=weights)
    text = str(model.summary())
    page = ElementTree.fromstring(model.summary()._repr_html_().replace("<br>", ""))
    heights, responsibilities = from_scipy(model, X.to_numpy())
    deviance, p = -2 * weights @ heights, model.n_parameters_
    bic = deviance + p * np.log(300)
    icl = bic + 2 * weights @ entr(responsibilities).sum(axis=1)
    assert f"log-likelihood {-deviance / 2:.2f}, AIC {deviance + 2 * p:.2f}, " in text
    assert f"BIC {bic:.2f}, ICL {icl:.2f}" in text
    assert (
        "n = 300, 2 features" in text and "EM converged" in text and "Caution" not in text
    )
    tails = {"df": model.df_[1]} if kind is StudentMixture else {}
    assert [cell.text for cell in page.find("table/thead/tr")][1:] == [
        "weight",
        *tails,
        "dose",
        "a<b>&c",
    ]
    line = page.findall("table/tbody/tr")[1]
    found = [float(cell.text.split()[0]) for cell in line[1:]]
    expected = [model.weights_[1], *tails.values(), *model.means_[1]]
    assert found == pytest.approx(expected, rel=5e-3)


def test_its_figures_are_those_worked_out_by_hand():
    # Two groups of 20 rows, each 1 from its mean: log L = -20 log(2 pi e) - 40 log 2.
    X = np.repeat([-1.0, 1, 99, 101], 10)[:, None]
    summary = fit(PenalizedGaussianMixture, X, penalty=0, resolution=0).summary()
    assert summary.facts[:3] == [
        "n = 40, 1 feature",
        "log-likelihood -84.48, AIC 178.97, BIC 187.41, ICL 187.41",
        "relative entropy 1.000",
    ]
    assert re.fullmatch(r"component 1 0.500 100.0+ \(1.0+\)", " ".join(summary.table[2]))


def test_it_cautions_of_a_second_maximum_and_repeats_warnings():
    assert "-187.23" in str(fit(ProfileGaussianMixture, ACIDITY).summary())
    text = str(fit_quietly(PenalizedGaussianMixture, ACIDITY, max_iter=2).summary())
    assert "did not converge in 2 steps" in text and "Caution: EM did not" in text


def test_noise_the_selector_and_given_parameters():
    assert re.search(
        r"noise +0.137 +13.5 to 32.9",
        str(fit(NoiseUniformMixture, load_votes_1968().data).summary()),
    )
    assert "Chosen by the group score among" in str(
        MixtureSelector().fit(ACIDITY).summary()
    )
    given = PenalizedGaussianMixture.from_parameters([1], [1.7e9 + 0.5], [4])
    assert "1700000000.50 (2.00)" in str(given.summary())
    with pytest.raises(NotFittedError):
        MixtureSelector().summary()


def test_a_wide_table_goes_on_in_blocks():
    text = str(
        fit(PenalizedGaussianMixture, two_groups(PenalizedGaussianMixture, d=30)).summary()
    )
    assert max(map(len, text.splitlines())) <= 92
    means = text.partition("Rows with each label")[0]
    assert re.findall(r"x\d+", means) == [f"x{f}" for f in range(30)]


@every_estimator
def test_verbose_leaves_a_line_and_then_shows_the_starts(kind, capsys):
    model = fit(kind, two_groups(kind), verbose=1)
    (line,) = capsys.readouterr().out.splitlines()
    assert kind.__name__ in line and f"{model.log_likelihood_:.2f}" in line
    fit(kind, two_groups(kind), verbose=2)
    shown = re.findall(r"start (\d+): objective (\S+)", capsys.readouterr().out)
    assert max(int(index) for index, _ in shown) >= 20
    assert min(abs(float(value) - model.lower_bound_) for _, value in shown) < 0.05


@pytest.mark.parametrize(
    "target", [*ESTIMATORS, MixtureSelector, skmix.inference.bootstrap]
)
def test_help_has_signatures_that_one_can_read(target):
    text = pydoc.render_doc(target, renderer=pydoc.plaintext)
    # From Python 3.13 on, a long signature has a line for each parameter.
    opening = re.search(rf"^[ |]*{target.__name__}\(.*?\)[^\n,]*$", text, re.M | re.S)
    assert text[: opening.start()].count("\n") <= 3
    assert "n_jobs: 'int | None' = None" in opening[0]
    assert "_SupportsArray" not in text and "typing." not in opening[0]
