"""What the timing scripts share."""

import shutil
import subprocess
import time
from collections.abc import Callable

import numpy as np


def fastest(*functions: Callable[[], object], seconds: float = 2.0) -> list[float]:
    """The best time of each function, taking turns so that all meet the same noise."""
    best, end = [np.inf] * len(functions), time.perf_counter() + seconds
    for turn in range(200):
        for i, function in enumerate(functions):
            start = time.perf_counter()
            function()
            best[i] = min(best[i], time.perf_counter() - start)
        if turn >= 2 and time.perf_counter() > end:
            break
    return best


def blobs(n: int, d: int, k: int, seed: int = 0) -> np.ndarray:
    """Equal clusters of unit variance. Neighbours on a line or a circle are 4 apart; in
    more dimensions the centres are random, and about 8 apart."""
    rng = np.random.default_rng(seed)
    if d == 1:
        centers = 4.0 * np.arange(k)[:, None]
    elif d == 2:
        angles = 2 * np.pi * np.arange(k) / k
        centers = 2 / np.sin(np.pi / k) * np.column_stack([np.cos(angles), np.sin(angles)])
    else:
        centers = rng.normal(0, 8 / np.sqrt(2 * d), (k, d))
    return centers[rng.integers(k, size=n)] + rng.normal(size=(n, d))


def in_r(
    package: str, code: str, x: np.ndarray, seconds: float | None = None
) -> list[float] | None:
    """The numbers that R code prints with ``x`` defined; None if it fails or takes too long."""
    if not shutil.which("Rscript"):
        return None
    script = (
        f'suppressMessages(library({package})); x <- scan("stdin", quiet = TRUE); {code}'
    )
    values = "\n".join(map(repr, x.ravel().tolist()))
    command = ["Rscript", "-e", script]
    try:
        run = subprocess.run(
            command, input=values, capture_output=True, text=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        return None
    return None if run.returncode else [float(word) for word in run.stdout.split()]


def report(what: str, ours: float, peer: float, target: float, note: str = "") -> None:
    """One line: both times, how many times faster we are, and the least that was asked."""
    verdict = "" if peer / ours >= target else "MISSED"
    print(
        f"{what:46}{1e3 * ours:10.1f} ms{1e3 * peer:10.1f} ms{peer / ours:8.2f}x"
        f"  (at least {target:.3g}x) {verdict} {note}",
        flush=True,
    )
