"""Checks on the arguments that the resampling functions share."""

from typing import Any

from .._engine.workers import Workers
from .._sklearn import N_JOBS, RANDOM_STATE, check_arguments, count

# The constraint on a number of resamples, in the form that ``check_arguments`` takes.
N_RESAMPLES = [count(1, 10**7)]


def checked_workers(
    caller: str, n_jobs: int | None, random_state: Any, verbose: int
) -> Workers:
    """Return the ``Workers`` for a long computation, after checking its three usual arguments.

    ``caller`` is the name of the public function, for the error message.
    """
    check_arguments(
        caller,
        n_jobs=(n_jobs, N_JOBS),
        random_state=(random_state, RANDOM_STATE),
        verbose=(verbose, ["verbose"]),
    )
    return Workers(n_jobs, verbose)
