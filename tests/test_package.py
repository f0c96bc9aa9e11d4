import ast
import os
import shutil
import subprocess
import sys

import pytest

from tests.common import ROOT

SOURCES = sorted((ROOT / "skmix").rglob("*.py"))
SHELL = {"_base", "_fitting", "_stored", "_known", "_thresholds", "_docs", "_sklearn"}


def layer(name):
    """Lower layers may not import higher ones. The shell knows no family."""
    ranks = {"_engine": 0, "_families": 2, "inference": 4, "plotting": 4, "datasets": 4}
    return 1 if name in SHELL else ranks.get(name, 3)


@pytest.mark.parametrize(
    "path", SOURCES, ids=lambda path: path.relative_to(ROOT).as_posix()
)
def test_imports_point_one_way(path):
    parts = path.relative_to(ROOT / "skmix").with_suffix("").parts
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module:
            if node.level == len(parts):
                assert layer(node.module.split(".")[0]) <= layer(parts[0])
            if node.module.startswith("sklearn") and "._" in node.module:
                assert parts == ("_sklearn",)


def test_it_compiles_where_no_cache_can_be_written(tmp_path):
    # Files in the way of the cache folders stop even the superuser.
    package = tmp_path / "skmix"
    shutil.copytree(ROOT / "skmix", package, ignore=shutil.ignore_patterns("__pycache__"))
    for folder in (package / "_engine", package / "_families"):
        (folder / "__pycache__").touch()
    env = {
        k: v
        for k, v in os.environ.items()
        if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    code = (
        "import skmix; "
        "print(skmix.__file__, skmix.inference.exponential_npmle([1, 3]).means.round(6))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=tmp_path,
        env={**env, "HOME": os.devnull},
        capture_output=True,
        text=True,
    )
    assert run.stdout.split() == [str(package / "__init__.py"), "[2.]"], run.stderr
    assert not list(tmp_path.rglob("*.nbi"))


OVERSIZED = """
import resource, numpy as np, skmix
from skmix import inference
wide, X = np.ones((5, 100_000)), np.arange(3000.0)[:, None] ** 0.5
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**30, in_use + 2**30))
for request in [
    lambda: skmix.PenalizedGaussianMixture().fit(wide),
    lambda: skmix.PenalizedGaussianMixture().fit(wide[:, :20_000]),
    lambda: skmix.InvariantGaussianMixture().fit(wide[:, :20_000]),
    lambda: skmix.ProfileGaussianMixture(k_grid=10**9).fit(X),
    lambda: skmix.NoiseUniformMixture(n_grid=10**9).fit(X),
    lambda: skmix.NoiseUniformMixture(n_grid="all").fit(X),
    lambda: skmix.InvariantGaussianMixture(method="monte_carlo", n_draws=10**9).fit(X),
    lambda: skmix.ExponentialMixture(n_init=10**9).fit(X),
    lambda: skmix.ExponentialMixture.from_parameters([1], [1]).sample(10**12),
    lambda: inference.exponential_homogeneity_test(X, n_simulations=10**12),
]:
    try:
        request()
    except ValueError as error:
        print("limit" in str(error) or "in the range" in str(error))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and needs RLIMIT_AS")
def test_oversized_requests_are_refused_under_a_memory_cap():
    run = subprocess.run([sys.executable, "-c", OVERSIZED], capture_output=True, text=True)
    assert run.stdout.split() == ["True"] * 10, run.stderr
