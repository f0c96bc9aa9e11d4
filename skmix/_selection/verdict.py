"""The sentences in which the selector explains its choice, and warns about it.

``MixtureSelector`` calls ``selection_warnings`` and ``agreement`` at the end of ``fit``, and
the other functions in ``summary``, which needs only ``results_`` and the stored agreement.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.metrics import adjusted_rand_score

from .._data.mixed.schema import Schema
from .._data.rows import Rows
from .._engine.distributed import is_lazy
from .._reports.summary import pluralize
from .._shell.access import frozen_fit
from .candidates import HIGHER_IS_BETTER, Candidate, Record, Series, loss, overlaps, rank

# On BIC's scale, a difference of more than this is decisive (Kass and Raftery, 1995).
_DECISIVE_DIFFERENCE = 10.0
# The "full" and "tied" fits get a caution if their adjusted Rand index is below this.
_MIN_AGREEMENT = 0.7


def _criterion_label(criterion: str) -> str:
    """Return a criterion's name for a sentence, such as "group score" or "BIC"."""
    return HIGHER_IS_BETTER.get(criterion, criterion.upper()).replace("_", " ")


def _candidate_name(record: Record) -> str:
    """Return a candidate's size and settings as text, such as "3 components ('full')"."""
    params = ", ".join(
        repr(value) if name == "covariance_type" else f"{name}={value!r}"
        for name, value in record["params"].items()
    )
    size = pluralize(record["n_components"], "component")
    return f"{size} ({params})" if params else size


def _lead(first: Record, second: Record, criterion: str) -> float:
    """Return by how much ``first`` beats ``second``, which is negative if it is worse.

    The unit is that of the criterion's column in ``results_``: of the log evidence for "auto"
    and "evidence", and otherwise of BIC.
    """
    lead = loss(second, criterion) - loss(first, criterion)
    return lead / 2 if criterion in HIGHER_IS_BETTER else lead


def _is_decisive(first: Record, second: Record, criterion: str) -> bool:
    """Return True if ``first`` beats ``second`` by a decisive margin on the scale of BIC."""
    return loss(second, criterion) - loss(first, criterion) > _DECISIVE_DIFFERENCE


def choice(results: Sequence[Record], criterion: str) -> Iterator[str]:
    """Yield sentences on how the winner was chosen, and on the best candidate of another size.

    The second sentence is left out under "lrt", and if no candidate of another size could win.
    """
    criterion_name = {"auto": "the group score", "evidence": "evidence"}.get(
        criterion, criterion.upper()
    )
    yield f"Chosen by {criterion_name} among {len(results)} candidates."
    (winner,) = (record for record in results if record["selected"])
    n_components = winner["n_components"]
    others = [r for r in results if not r["reason"] and r["n_components"] != n_components]
    if not others or criterion == "lrt":
        return
    runner_up = min(others, key=lambda record: rank(record, criterion))
    lead = _lead(winner, runner_up, criterion)
    standing = f"trails by {lead:.2f}" if lead >= 0 else f"leads by {-lead:.2f}"
    if overlaps(runner_up, criterion):
        standing += ", but two of them overlap too much to be groups"
    what = "division" if n_components == 1 else "other size"
    if criterion == "auto" and not overlaps(runner_up, criterion):
        what += " without overlap"
    yield f"The best {what} has {_candidate_name(runner_up)}, and {standing}."


def density_advice(results: Sequence[Record], criterion: str, schema: Schema | None) -> str:
    """Return advice to use criterion="evidence", if that decisively prefers more components.

    Return "" if it does not, or if ``criterion`` is not "auto". ``schema`` is the winner's, or
    None unless that is a ``MixedTypeMixture``.
    """
    (winner,) = (record for record in results if record["selected"])
    best = min(results, key=lambda record: rank(record, "evidence"))
    has_more = best["n_components"] > winner["n_components"] and not best["reason"]
    if not (criterion == "auto" and has_more and _is_decisive(best, winner, "evidence")):
        return ""
    advice = (
        f"The log evidence is higher by {_lead(best, winner, 'evidence'):.0f} for "
        f"{_candidate_name(best)}. For a density, or for groups that overlap, use "
        "criterion='evidence'."
    )
    if schema and not schema.gaussian:
        return advice
    has_zeros = schema and any(each.type == "zero_inflated" for each in schema.features)
    logarithm = "np.log1p" if has_zeros else "np.log"
    return f"{advice} If columns are skewed, take their logarithms first, with {logarithm}."


def agreement(candidates: Sequence[Candidate], winner: Candidate, rows: Rows) -> float:
    """Return the adjusted Rand index between the "full" and "tied" fits of the winner's size.

    Of several fits of a type, the one with the highest evidence labels the rows. Return NaN if
    either type is lacking, the winner has one component, or the rows are in a Dask array.
    """
    fits = {
        each.record["params"].get("covariance_type"): each.estimator
        for each in sorted(candidates, key=lambda each: each.record["log_evidence"])
        if each.n_components == winner.n_components and each.error is None
    }
    if winner.n_components == 1 or not {"full", "tied"} <= fits.keys() or is_lazy(rows.X):
        return np.nan
    return float(
        adjusted_rand_score(*(fits[name].predict(rows.X) for name in ("full", "tied")))
    )


def describe_agreement(rand_index: float) -> tuple[list[str], list[str]]:
    """Return (facts, cautions) for a summary, about how the "full" and "tied" fits agree.

    ``facts`` has one sentence, and ``cautions`` has one if the adjusted Rand index is low. Both
    lists are empty if the index is NaN.
    """
    if np.isnan(rand_index):
        return [], []
    fact = f"The 'full' and 'tied' fits of this size agree with an ARI of {rand_index:.2f}."
    caution = (
        "The groups depend on the covariance model, so they may not be real. Plot them, and "
        "transform any skewed columns."
    )
    return [fact], [caution] if rand_index < _MIN_AGREEMENT else []


def selection_warnings(
    best: Candidate, series: Series, results: Sequence[Record]
) -> Iterator[str]:
    """Yield the text of a warning for each reason why the winner may be the wrong choice.

    The reasons are that a spurious candidate scores decisively better, that the criterion still
    improves beyond the largest size that was tried, and that one component won although the
    evidence is for more. Checking the second takes one more fit from ``series``. Yield nothing
    if the winner is itself unusable, since its fit has warned of that.
    """
    if not best.is_eligible:
        return
    criterion, winner, n_components = series.criterion, best.record, best.n_components
    spurious = [r for r in results if r["spurious"] and not overlaps(r, criterion)]
    best_spurious = min(spurious, key=lambda record: loss(record, criterion), default=None)
    if best_spurious and _is_decisive(best_spurious, winner, criterion):
        yield (
            f"The fit with {_candidate_name(best_spurious)} has a "
            f"{_criterion_label(criterion)} that is better by "
            f"{_lead(best_spurious, winner, criterion):.0f}, but was passed over because "
            f"{best_spurious['reason']}. See results_, and fit that model to look at it."
        )
    sizes = {record["n_components"] for record in results}
    if len(sizes) > 1 and n_components == max(sizes):
        larger = series._replace(params=winner["params"]).fit(n_components + 1).record
        if rank(larger, criterion) < rank(winner, criterion) and _is_decisive(
            larger, winner, criterion
        ):
            trend = "rising" if criterion in HIGHER_IS_BETTER else "falling"
            yield (
                f"{n_components} is the largest number of components that was tried, and the "
                f"{_criterion_label(criterion)} is still {trend}: by "
                f"{_lead(larger, winner, criterion):.0f} for {_candidate_name(larger)}. "
                "Give larger n_components."
            )
    schema = frozen_fit(best.estimator).schema
    if n_components == 1 and (advice := density_advice(results, criterion, schema)):
        misfit = "one class" if schema and schema.n_discrete else "one Gaussian"
        yield f"No groups can be told apart, but the data are not {misfit}. {advice}"
