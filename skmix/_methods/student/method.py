"""The method of ``StudentMixture``: maximise a penalised likelihood of t components.

By default the penalty on the scale matrices is estimated, as it is for Gaussians.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.sample import Sample
from ..._data.scaling import Scaling
from ..._engine.runs import EMOptions
from ..._engine.workers import Workers
from ..._families.gaussian.family import Gaussian
from ..._families.gaussian.structures import standardize
from ..._families.parameters import Values
from ..._families.student.family import Student
from ..._search.choice import penalized_maxima
from ..._search.maxima import best_of
from ..._search.search import maximize
from ..._typing import Array
from ..base import Result
from ..gaussian import GaussianMethod
from ..penalty import (
    lightly_penalized,
    restore_penalty,
    result_with_estimated_penalty,
    result_with_given_penalty,
    shared_scale,
)


@dataclass(frozen=True, kw_only=True)
class StudentMethod(GaussianMethod):
    """The settings and the search of a mixture of Student's t distributions.

    With ``penalty=0`` the estimate is that of Peel and McLachlan (2000).
    """

    df: float | str
    penalty: float | str

    takes_missing = False
    takes_dask = True

    @property
    def estimates_penalty(self) -> bool:
        """Whether the penalty is estimated, and not given as a number."""
        return isinstance(self.penalty, str)

    def family(self, scaling: Scaling) -> Student:  # type: ignore[override]
        """Return the unpenalised Student family, which estimates ``df`` if that is "auto"."""
        base = Gaussian.plain(scaling, self.n_components, self.covariance_type)
        return Student(base, None if isinstance(self.df, str) else float(self.df))

    def fitted_family(self, scaling: Scaling, values: Values) -> Student:
        """Return the Student family, told how many of its columns were linearly dependent."""
        family = self.family(scaling)
        if not (dependent := values.get("dependent")):
            return family
        return replace(family, n_dependent=int(np.isin(dependent, scaling.kept).sum()))

    def search(
        self, sample: Sample, options: EMOptions, rng: np.random.Generator
    ) -> Result:
        """Return the maxima under the estimated or the given penalty, with one chosen.

        The search under the estimated penalty is always made. A given strength takes its scale
        from that search, and the best maximum of that search as one more start.
        """
        plain, starts = self.family(sample.scaling), self.starts(sample, options, rng)
        maxima = penalized_maxima(plain, sample, starts, options)
        if self.estimates_penalty:
            return result_with_estimated_penalty(plain, self.structure, sample, maxima)
        strength, scale = float(self.penalty), shared_scale(plain, maxima[0])[0]
        family = plain.penalized(strength, scale)
        starts = np.vstack([maxima[0].params, starts])
        given_maxima = maximize(
            family, sample, starts, options.without_moves(), n_favoured=1
        )
        result = Result(family, given_maxima, best_of(given_maxima))
        return result_with_given_penalty(result, sample, strength, scale)

    def add_diagnostics(self, sample: Sample, result: Result, workers: Workers) -> None:
        """Put the penalty's attributes in ``result`` into the data's units, in place."""
        restore_penalty(self.structure, sample, result)

    def resume(self, sample: Sample, values: Values) -> tuple[Student, Array]:
        """Return the penalised family for inference on ``sample``, and the fit's params.

        Both are in standardised coordinates. A given penalty is kept, and an estimated one is
        replaced by the weak penalty of ``lightly_penalized``.
        """
        plain = self.family(sample.scaling)
        params = plain.standardize(values, sample.scaling)
        if self.estimates_penalty:
            return lightly_penalized(plain, sample, params), params
        scale = standardize(np.atleast_2d(values["penalty_scale"]), sample.scaling)
        return plain.penalized(values["penalty"], scale), params
