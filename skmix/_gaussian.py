"""What the four Gaussian estimators share: scikit-learn's attributes and their shapes."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._base import BaseMixture
from ._engine.compiler import Array
from ._engine.frame import Frame, Geometry
from ._engine.parallel import Workers
from ._engine.sample import Sample
from ._families.gaussian import Gaussian, Layout, join, plain_gaussian
from ._fitting import Outcome
from ._known import check_positive_definite, checked, checked_mixture
from ._thresholds import crossings


def public_shape(covariance_type: str, k: int, d: int) -> tuple[int, ...]:
    """The shape of ``covariances_``."""
    shapes = {"full": (k, d, d), "tied": (d, d), "diag": (k, d), "spherical": (k,)}
    return shapes[covariance_type]


def stacked(covariances: Array, covariance_type: str, k: int, d: int) -> Array:
    """Covariances in their public shape, as the engine lays them out."""
    if covariance_type in ("full", "tied"):
        return np.broadcast_to(covariances, (k, d, d))
    return np.broadcast_to(covariances.reshape(k, 1, -1), (k, 1, d))


def standardized(frame: Frame, covariances: Array) -> Array:
    """Stacked covariances in working coordinates."""
    chosen = covariances[..., frame.kept] / frame.scale
    if covariances.shape[-2] == 1:
        return chosen / frame.scale
    return chosen[..., frame.kept, :] / frame.scale[:, None]


def restored(frame: Frame, covariances: Array, covariance_type: str) -> Array:
    """Stacked covariances in the data's units."""
    if covariance_type in ("full", "tied"):
        matrices = frame.basis @ covariances @ frame.basis.T + np.diag(frame.slack**2)
        return (matrices + np.swapaxes(matrices, -1, -2)) / 2
    variances = np.zeros((*covariances.shape[:-1], frame.origin.size)) + frame.slack**2
    variances[..., frame.kept] = covariances * frame.scale**2
    return variances


class BaseGaussianMixture(BaseMixture):
    """A mixture whose components are Gaussian."""

    @property
    def _form(self) -> str:
        """The covariance type that was asked for."""
        return getattr(self, "covariance_type", "full")

    def _geometry(self) -> Geometry:
        spherical = self._form == "spherical"
        return Geometry(
            common_scale=spherical,
            drop_constant=not spherical,
            drop_dependent=self._form in ("full", "tied"),
        )

    def _component_size(self, n_features: int) -> int:
        return n_features * (1 + (n_features if self._form in ("full", "tied") else 1))

    def _parameters(
        self, sample: Sample, model: Gaussian, point: Array
    ) -> dict[str, Array]:
        weights, means, covariances, _ = model.layout.split(point)
        means = sample.frame.restore(means)
        order = np.lexsort(means.T[::-1])
        covariances = restored(sample.frame, covariances[order], self._form)
        if self._form == "tied":
            covariances = covariances[0]
        elif self._form != "full":
            covariances = covariances[:, 0, 0] if model.spherical else covariances[:, 0]
        return {
            "weights": weights[order],
            "means": means[order],
            "covariances": covariances,
        }

    def _set_parameters(self, parameters: dict[str, Array]) -> None:
        super()._set_parameters(parameters)
        # Kept apart from covariance_type, which set_params may change after the fit.
        self._fitted_form = self._form
        if self._form in ("full", "tied"):
            scale = np.sqrt(self.covariances_.diagonal(0, -2, -1))[..., None]
            correlations = self.covariances_ / scale / np.swapaxes(scale, -1, -2)
            inverse = np.linalg.inv(np.linalg.cholesky(correlations))
            upper = np.triu(np.swapaxes(inverse, -1, -2)) / scale
            self.precisions_cholesky_ = upper
            self.precisions_ = upper @ np.swapaxes(upper, -1, -2)
        else:
            self.precisions_cholesky_ = 1 / np.sqrt(self.covariances_)
            self.precisions_ = 1 / self.covariances_

    def _adopt(self, sample: Sample, outcome: Outcome, workers: Workers) -> None:
        super()._adopt(sample, outcome, workers)
        self._grid_point = sample.frame.origin  # a column's centre is one of its values

    def _grid_excess(self) -> float:
        # A Gaussian of half a step gains 1.4% by sitting on a grid point. Over many rows
        # that would outweigh any price of parameters.
        steps = getattr(self, "resolution_", np.zeros(1))
        rounded = np.flatnonzero(steps)
        if not rounded.size:
            return 0.0
        variances = self._variances()[:, rounded]
        phases = (self.means_ - self._grid_point)[:, rounded] / steps[rounded]
        widths = np.minimum(np.sqrt(variances) / steps[rounded], 3.0)
        ripples = 2 * np.exp(-2 * (np.pi * widths) ** 2) * np.cos(2 * np.pi * phases)
        return float(np.log1p(max(self.weights_ @ ((1 + ripples).prod(axis=1) - 1), 0.0)))

    def _stacked(self) -> Array:
        return stacked(self.covariances_, self._fitted_form, *self.means_.shape)

    def _variances(self) -> Array:
        """The diagonals of the fitted covariances."""
        return self._density(False)[0].layout.variances(self._stacked())

    def _matrices(self) -> Array:
        """The fitted covariances as whole matrices."""
        return self._density(False)[0].layout.matrices(self._stacked())

    def _density(self, scoring: bool) -> tuple[Gaussian, Array]:
        covariances, boxes = self._stacked(), self._boxes()
        k, d = self.means_.shape
        layout = Layout(k, d, len(boxes), covariances.shape[1] == 1)
        model = Gaussian(layout, False, False, np.zeros(d), 0.0, covariances[0], None)
        return model, join(self._shares(), self.means_, covariances, boxes)

    def _boxes(self) -> Array:
        """The uniform parts, laid out as in a point."""
        return np.empty((0, 0))

    def _resume(self, sample: Sample) -> tuple[Gaussian, Array]:
        frame = sample.frame
        model = plain_gaussian(frame, len(self.weights_), self._fitted_form)
        covariances = standardized(frame, self._stacked())
        return model, join(self._shares(), frame.standardize(self.means_), covariances)

    def _n_parameters(self) -> int:
        (k, d), form = self.means_.shape, self._fitted_form
        matrix = d * (d + 1) // 2
        spreads = {"full": k * matrix, "tied": matrix, "diag": k * d, "spherical": k}
        return k - 1 + k * d + spreads[form]

    def _draw(self, parts: Array, rng: np.random.Generator) -> Array:
        X = rng.standard_normal((parts.size, self.n_features_in_))
        covariances = self._stacked()
        if covariances.shape[1] == 1:
            return self.means_[parts] + X * np.sqrt(covariances[parts, 0])
        for j, lower in enumerate(np.linalg.cholesky(covariances)):
            X[parts == j] = self.means_[j] + X[parts == j] @ lower.T
        return X

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Sample:
        frame, parts = sample.frame, self._draw_parts(round(sample.total), rng)
        rows, step = frame.standardize(self._draw(parts, rng)), frame.step
        if step.any():
            # The fitted variances include step^2 / 12 from rounding, which is added again.
            own = np.flatnonzero(parts < len(self.weights_))
            means = frame.standardize(self.means_)[parts[own]]
            variances = self._variances()[:, frame.kept] / frame.scale**2
            shrink = np.sqrt(np.maximum(1 - step**2 / 12 / variances, 0.0))
            rows[own] = means + (rows[own] - means) * shrink[parts[own]]
            rows = np.where(step, np.rint(rows / np.where(step, step, 1)) * step, rows)
        return sample.like(rows)

    def _distributions(self) -> list[Any]:
        from scipy.stats import Normal

        deviations = np.sqrt(self._stacked().ravel())
        return [Normal(mu=m, sigma=s) for m, s in zip(self.means_[:, 0], deviations)]

    def _landmarks(self, flat_levels: Any = ()) -> Array:
        variances = self._stacked().ravel()
        center, unit = self.means_[np.argmin(variances), 0], np.sqrt(variances.min())
        means, precisions = (self.means_[:, 0] - center) / unit, unit**2 / variances
        levels = np.log(self.weights_ / np.sqrt(2 * np.pi * variances))
        flat = np.zeros(len(flat_levels))
        return center + unit * crossings(
            np.append(-precisions / 2, flat),
            np.append(precisions * means, flat),
            np.append(levels - precisions * means**2 / 2, flat_levels),
        )


class GaussiansOnly(BaseGaussianMixture):
    """A mixture of nothing but Gaussians, which their parameters describe in full."""

    @classmethod
    def from_parameters(
        cls, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike, **params: Any
    ) -> Self:
        """Build a model that is ready to predict, score and sample, from known values.

        Parameters
        ----------
        weights : array-like of shape (n_components,)
            Mixing weights that sum to 1.
        means : array-like of shape (n_components, n_features)
            For one feature, a vector will do.
        covariances : array-like
            In the shape of ``covariances_``. For one feature, a vector of variances.
        **params
            Parameters of the estimator, such as ``covariance_type``.

        Returns
        -------
        model : object
            Its components are ordered by the mean of the first feature. Attributes that
            describe a fit, such as ``maxima_``, are absent.
        """
        weights, means = checked_mixture(weights, means)
        k, d = means.shape
        model = cls(**{**params, "n_components": k})
        model._validate_params()
        covariances = checked(covariances, "covariances", public_shape(model._form, k, d))
        stack = stacked(covariances, model._form, k, d)
        check_positive_definite(stack, "covariances")
        order = np.lexsort(means.T[::-1])
        covariances = covariances if model._form == "tied" else covariances[order]
        model._set_parameters(
            {"weights": weights[order], "means": means[order], "covariances": covariances}
        )
        model.n_features_in_ = d
        return model
