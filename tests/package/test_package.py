import ast
import inspect
import subprocess
import sys
from graphlib import TopologicalSorter

import numpy as np
import pytest

import skmix
from tests.common import ESTIMATORS, FOR_DURATIONS, ROOT, two_groups

SOURCES = sorted((ROOT / "skmix").rglob("*.py"))
# From the bottom up. A layer may import itself and those before it.
LAYERS = [
    {"_typing", "_docs", "_sklearn"},
    {"_compiled"},
    {"_data"},
    {"_engine"},
    {"_families"},
    {"_search"},
    {"_methods"},
    {"_reports"},
    {"_shell"},
    {"_selection"},
    {"_estimators"},
    {"inference", "plotting", "datasets"},
    {"__init__", "__main__"},
]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names}
# What serves every family, and so may import none.
SHARED = (
    "_engine",
    "_search",
    "_methods/base",
    "_methods/fit",
    "_shell/base",
    "plotting",
)
FAMILIES = (
    "_families.gaussian",
    "_families.exponential",
    "_families.student",
    "_families.uniform",
    "_families.weibull",
)


def name_of(path):
    return path.relative_to(ROOT / "skmix").with_suffix("").as_posix()


def nodes_of(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def imports_of(path):
    """The modules that a file imports, those of skmix without the package's name."""
    for node in nodes_of(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            package = name_of(path).split("/")[: -node.level] if node.level else []
            module = [*package, *filter(None, [node.module])]
            yield ".".join(module)
            if node.level:  # a name may be a module itself
                yield from (".".join([*module, alias.name]) for alias in node.names)


@pytest.mark.parametrize("path", SOURCES, ids=name_of)
def test_imports_point_down(path):
    layer = name_of(path).split("/")[0]
    for module in imports_of(path):
        top = module.split(".")[0]
        assert RANKS.get(top, 0) <= RANKS[layer]
        assert top not in ("numba", "llvmlite") or layer == "_compiled"
        assert not (top == "sklearn" and "._" in module) or layer == "_sklearn"
        assert not (name_of(path).startswith(SHARED) and module.startswith(FAMILIES))


def test_no_import_goes_in_a_circle():
    """Imports for type checking, and those within functions, count too."""
    modules = {name_of(path).replace("/", "."): path for path in SOURCES}
    graph = {name: set(imports_of(path)) & modules.keys() for name, path in modules.items()}
    assert sum(map(len, graph.values())) > len(graph)
    TopologicalSorter(graph).prepare()  # a CycleError names the circle


def test_the_folder_of_estimators_holds_nothing_else():
    kinds = [getattr(skmix, name) for name in skmix.__all__ if name[0].isupper()]
    files = {path.stem for path in (ROOT / "skmix/_estimators").glob("*.py")} - {"__init__"}
    assert sorted(kind.__module__ for kind in kinds) == sorted(
        f"skmix._estimators.{name}" for name in files
    )


def test_no_method_imports_another():
    papers = {path.parent.name for path in (ROOT / "skmix/_methods").glob("*/__init__.py")}
    assert len(papers) >= 5
    for path in (ROOT / "skmix/_methods").rglob("*.py"):
        used = {m.split(".")[1] for m in imports_of(path) if m.startswith("_methods.")}
        assert used & papers <= {path.parent.name}, path


def test_the_public_tools_read_no_private_member_and_probe_for_none():
    for path in SOURCES:
        for node in (
            nodes_of(path)
            if RANKS[name_of(path).split("/")[0]] == RANKS["inference"]
            else ()
        ):
            if isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[1]:
                assert ast.unparse(node.value) in ("self", "super()"), path
            assert not (isinstance(node, ast.Name) and node.id in ("getattr", "hasattr")), (
                path
            )


@pytest.mark.parametrize(
    "kind", [*ESTIMATORS, skmix.MixtureSelector, skmix.plotting.MixtureDisplay]
)
def test_the_source_of_a_public_class_can_be_shown(kind):
    assert f"class {kind.__name__}(" in inspect.getsource(kind)


@pytest.mark.parametrize("kind", ESTIMATORS)
@pytest.mark.parametrize("name", ["fit", "fit_predict", "score", "aic", "bic", "icl"])
def test_only_durations_can_be_censored(kind, name):
    X, censored = two_groups(kind), np.arange(200) % 9 == 0
    method = getattr(kind(random_state=0).fit(X), name)
    assert "censored :" in method.__doc__ and "sample_weight :" in method.__doc__
    if kind in FOR_DURATIONS:
        assert method(X, censored=censored) is not None
        return
    with pytest.raises(TypeError, match="does not take censored"):
        method(X, censored=censored)
    routing = kind().get_metadata_routing()
    assert "censored" not in routing.fit.requests | routing.score.requests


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


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and needs RLIMIT_AS")
def test_oversized_requests_are_refused_under_a_memory_cap():
    run = subprocess.run([sys.executable, "-c", OVERSIZED], capture_output=True, text=True)
    assert run.stdout.split() == ["True"] * 10, run.stderr
