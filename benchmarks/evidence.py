"""How far ``log_evidence_`` is from the integral that it approximates.

    python benchmarks/evidence.py [--samples 20]

The model is written out again here from docs/evidence.md, and integrated by other means. For
one feature, that is a sum over every division of 12 rows into two groups, with quadrature for
the variances. For several, the groups are so far apart that the division is certain, and the
covariances' shared parameters are integrated by importance sampling.
"""

import argparse
import itertools
import math
import warnings
from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from scipy.special import gammaln, logsumexp, multigammaln
from scipy.stats import dirichlet, invgamma, multivariate_normal, multivariate_t, norm

from skmix import PenalizedGaussianMixture

N_DRAWS = 10_000


def log_prior_of_division(counts: np.ndarray, d: int) -> float:
    k, n = len(counts), counts.sum()
    density = dirichlet(np.full(k, d / 2 + 1)).logpdf((counts + 0.5) / (n + k / 2))
    log_divisions = gammaln(n + 1) - gammaln(counts + 1).sum()
    return density - (k - 1) * np.log(n + k / 2) - log_divisions


def by_every_division(x: np.ndarray) -> float:
    """The log evidence for two components of one feature."""
    n, members = len(x), np.array(list(itertools.product([0, 1], repeat=len(x))))[1:-1]
    counts = members.sum(axis=1)[:, None]
    means = members @ x[:, None] / counts
    scatters = members @ x[:, None] ** 2 - counts * means**2
    logs = np.log(x.var()) + np.arange(-14, 10, 0.2)  # the nodes for any log variance
    variances = np.exp(logs)
    # The likelihood of each subset of the rows at each variance, with its mean integrated out.
    subsets = np.exp(
        norm.logpdf(means, x.mean(), np.sqrt((n * x.var() + variances) / counts))
        - (counts - 1) / 2 * np.log(2 * np.pi * variances)
        - scatters / variances / 2
        - np.log(counts) / 2
    )
    sizes = [log_prior_of_division(np.array([c, n - c]), 1) for c in range(n + 1)]
    divisions, best = np.exp(sizes)[counts[:, 0]], 0.0
    for m in (0.1, 0.2, 0.5, 1.0):
        prior = invgamma.pdf(variances[:, None], m / 2, scale=m * variances / 2)
        marginals = subsets @ (0.2 * variances[:, None] * prior)
        # Read backward, the subsets are their own complements.
        at_each_scale = divisions @ (marginals * marginals[::-1])
        about_each_scale = 0.2 * norm.pdf(logs[:, None], logs, 2**0.5) @ at_each_scale
        best = max(best, about_each_scale.max())
    return math.log(best)


def _log_joint(
    points: np.ndarray, constants: np.ndarray, scatters: np.ndarray, dofs: np.ndarray
) -> np.ndarray:
    """The density of the scatters and of S, the sizes and D, in unbounded coordinates."""
    (k, d, _), (m, m_shared, m_sizes) = scatters.shape, np.exp(constants[:3])
    log_sizes, log_d, log_roots, lower = np.split(points, np.cumsum([k, d, d]), axis=1)
    roots = np.exp(log_roots)[:, None] * np.eye(d)
    roots[:, *np.tril_indices(d, -1)] = lower
    shared, log_det = roots @ roots.transpose(0, 2, 1), 2 * log_roots.sum(axis=1)

    total = norm.logpdf(log_d, constants[3:], 2**0.5).sum(axis=1)
    total += d * np.log(2) + log_roots @ np.arange(d + 1, 1, -1)  # the Jacobian of S
    inverse_diagonal = np.linalg.inv(shared).diagonal(axis1=1, axis2=2)
    total += m_shared / 2 * (np.log(m_shared / 2) + log_d).sum(axis=1)
    total -= m_shared / 2 * (np.exp(log_d) * inverse_diagonal).sum(axis=1)
    total -= (m_shared + d + 1) / 2 * log_det + multigammaln(m_shared / 2, d)
    sizes = np.exp(log_sizes)
    total += (invgamma.logpdf(sizes, m_sizes / 2, scale=m_sizes / 2) + log_sizes).sum(1)
    for scatter, dof, size in zip(scatters, dofs, sizes.T):
        scale = m * size[:, None, None] * shared
        total += multigammaln((m + dof) / 2, d) - multigammaln(m / 2, d)
        total += m / 2 * (d * np.log(m * size) + log_det) - dof * d / 2 * np.log(np.pi)
        total -= (m + dof) / 2 * np.linalg.slogdet(scale + scatter)[1]
    return total - np.log(m / (d + 1.5))


def _proposal(log_density: Callable, start: np.ndarray) -> multivariate_t:
    """A Student distribution with the mode and the curvature of the density."""
    mode = minimize(lambda point: -log_density(point[None])[0], start).x
    steps = 1e-3 * np.eye(len(mode))
    corners = [
        a * b * log_density((mode + a * steps[:, None] + b * steps).reshape(-1, len(mode)))
        for a, b in itertools.product([-1, 1], repeat=2)
    ]
    hessian = sum(corners).reshape(steps.shape) / 4e-6
    return multivariate_t(mode, np.linalg.inv(-(hessian + hessian.T) / 2), df=6, seed=0)


def _log_marginal(scatters: np.ndarray, dofs: np.ndarray) -> float:
    """That of the scatters, under the best constants. Each turn finds better ones."""
    (k, d, _), pooled = scatters.shape, scatters.sum(axis=0) / dofs.sum()
    root, log_d = np.linalg.cholesky(pooled), np.log(pooled.diagonal())
    point = np.r_[np.zeros(k), log_d, np.log(root.diagonal()), root[np.tril_indices(d, -1)]]
    most = [100 * (d * (d + 1) / 2 - 1) + d + 1, 50 * d * (d - 1) + d + 1, 100]
    limits = np.log([[d + 1.5, d + 1.5, 0.1], most])
    limits = np.hstack([limits, [log_d - 10, log_d + 10]])
    constants, best = np.r_[np.log([2 * d + 2, 2 * d + 2, 5]), log_d], -np.inf
    for _ in range(6):
        proposal = _proposal(lambda p, c=constants: _log_joint(p, c, scatters, dofs), point)
        point, draws = proposal.loc, proposal.rvs(N_DRAWS)

        def estimate(c: np.ndarray, n: int, draws=draws, proposal=proposal) -> float:
            ratios = _log_joint(draws[:n], c, scatters, dofs) - proposal.logpdf(draws[:n])
            return logsumexp(ratios) - np.log(n)

        best = max(best, estimate(constants, N_DRAWS))
        near = np.clip([constants - 0.7, constants + 0.7], *limits).T
        constants = minimize(
            lambda c: -estimate(c, N_DRAWS // 10), constants, bounds=near, tol=1e-4
        ).x
    return best


def by_importance_sampling(groups: list[np.ndarray]) -> float:
    """The log evidence for full covariances, where the division of the rows is certain."""
    X, counts = np.vstack(groups), np.array([len(rows) for rows in groups])
    (n, d), own = X.shape, np.array([np.cov(rows.T) for rows in groups])
    total = math.lgamma(len(groups) + 1)  # the groups can be numbered in any order
    total += log_prior_of_division(counts, d) if len(groups) > 1 else 0.0
    for rows, covariance in zip(groups, own):
        spread = (n * np.cov(X.T, bias=True) + covariance) / len(rows)
        total += multivariate_normal(X.mean(axis=0), spread).logpdf(rows.mean(axis=0))
        total -= d / 2 * np.log(len(rows))
    return total + _log_marginal(own * (counts - 1)[:, None, None], counts - 1)


def error_with_one_feature(gap: float, seed: int) -> float:
    x = np.random.default_rng(seed).normal(gap * (np.arange(12) % 2))
    model = PenalizedGaussianMixture(2, random_state=0).fit(x[:, None])
    return model.log_evidence_ - by_every_division(x)


def error_with_several(k: int, d: int, n_each: int, unlike: float, seed: int) -> float:
    """``unlike`` is how much the groups' shapes differ."""
    rng = np.random.default_rng(seed)
    common = np.eye(d) + 0.5 * rng.normal(size=(d, d)) / np.sqrt(d)
    roots = (np.eye(d) + unlike * rng.normal(size=(k, d, d)) / np.sqrt(d)) @ common
    groups = [30 * j + rng.normal(size=(n_each, d)) @ root for j, root in enumerate(roots)]
    model = PenalizedGaussianMixture(k, random_state=0).fit(np.vstack(groups))
    return model.log_evidence_ - by_importance_sampling(groups)


def _report(label: str, errors: list[float]) -> None:
    print(f"{label:52}{np.mean(errors):6.1f}{np.abs(errors).max():9.1f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=20)
    seeds = range(parser.parse_args().samples)
    warnings.simplefilter("ignore", UserWarning)
    print(f"{'error in the log evidence':52}{'mean':>6}{'largest':>9}")
    for gap in (10, 4, 0):
        errors = [error_with_one_feature(gap, seed) for seed in seeds]
        _report(f"1 feature, 2 groups of 6, {gap} apart", errors)
    for k, d, n_each in [(1, 3, 20), (2, 2, 10), (2, 3, 20), (3, 3, 50), (2, 5, 20)]:
        for unlike in (0.0, 0.7) if k > 1 else (0.0,):
            errors = [error_with_several(k, d, n_each, unlike, seed) for seed in seeds]
            shapes = "different" if unlike else "equal"
            _report(f"{d} features, {k} groups of {n_each}, {shapes} shapes", errors)


if __name__ == "__main__":
    main()
