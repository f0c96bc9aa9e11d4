"""The compile cache, on one small kernel in a copy of the package or a new process."""

import ast
import importlib
import io
import os
import re
import shutil
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from numba.core import config

from skmix._compiled import compiler, notice
from tests.common import ROOT

if compiler.shortcuts is None:
    pytest.skip("nothing is cached without numba's private parts", allow_module_level=True)

from skmix._compiled import cache
from skmix._compiled.shortcuts import dispatcher_for


def triple(x):
    return 3 * x


def compiles():
    """Whether a new process would have to compile ``triple``. It must work either way."""
    fresh = dispatcher_for(triple)
    assert fresh(2.0) == 6.0
    return bool(fresh.stats.cache_misses)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache.Cache, "failures", [])
    return tmp_path


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: b"",
        lambda entry: entry[: len(entry) // 2],
        lambda entry: entry[:-900] + bytes([entry[-900] ^ 1]) + entry[-899:],
    ],
    ids=["empty", "cut off", "one bit"],
)
def test_a_bad_entry_is_a_miss_and_is_replaced(folder, damage):
    assert (compiles(), compiles()) == (True, False)
    (entry,) = folder.rglob("*.nbc")
    entry.write_bytes(damage(entry.read_bytes()))
    assert (compiles(), compiles()) == (True, False)


def fill_the_disk(monkeypatch):
    def write_a_little(path, data):
        path.write_text("cut off")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_a_little)


def test_a_failed_save_is_ignored_and_leaves_nothing(folder, monkeypatch):
    fill_the_disk(monkeypatch)
    assert (compiles(), compiles()) == (True, True)
    assert [path for path in folder.rglob("*") if path.is_file()] == []
    assert "No space" in cache.Cache.failures[0]


def test_an_entry_is_used_where_nothing_can_be_written(folder, monkeypatch):
    assert compiles()
    fill_the_disk(monkeypatch)
    assert not compiles()


def test_two_writers_leave_one_whole_entry(folder):
    path, payloads = folder / "skmix-0" / "entry.nbc", [b"a" * 10**6, b"b" * 10**5]
    threads = [
        threading.Thread(target=lambda p=p: [cache._write(path, p) for _ in range(20)])
        for p in payloads
    ]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() in [cache._checksum(path, p) + p for p in payloads]


def test_the_fingerprint_covers_the_files_with_compiled_code_and_no_others(
    tmp_path, monkeypatch
):
    package = tmp_path / "skmix"
    shutil.copytree(ROOT / "skmix", package, ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.setattr(cache, "_PACKAGE", package)
    marks = re.compile(
        r"^@(kernel|helper|method)$|^class \w+(Pass|Loop)\(Named", re.MULTILINE
    )
    for source in package.rglob("*.py"):
        text, before = source.read_text("utf-8"), cache._fingerprint()
        source.write_text(text + "\n", "utf-8")
        compiled = source.parent.name == "_compiled" or bool(marks.search(text))
        assert (cache._fingerprint() != before) == compiled, source


def test_compiled_code_takes_no_constant_from_a_file_outside_the_fingerprint():
    covered = cache._kernel_sources()
    for path, source in covered.items():
        package = ".".join(path.relative_to(cache._PACKAGE.parent).parts[:-1])
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                module = importlib.import_module("." * node.level + node.module, package)
                values = [getattr(module, alias.name) for alias in node.names]
                assert Path(module.__file__) in covered or all(map(callable, values)), path


@pytest.mark.parametrize("setting", ["FINGERPRINT", "WIDTH", "INTEGER_BITS"])
def test_other_source_or_another_width_is_a_miss(folder, monkeypatch, setting):
    assert compiles()
    assert not compiles()
    monkeypatch.setattr(cache, setting, "another")
    assert compiles()


@pytest.mark.slow
def test_it_compiles_where_no_cache_can_be_written(tmp_path):
    # A file in the way of the cache folder stops even the superuser.
    package = tmp_path / "skmix"
    shutil.copytree(ROOT / "skmix", package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "__pycache__").touch()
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
    assert (run.stdout.split(), run.stderr) == ([str(package / "__init__.py"), "[2.]"], "")
    assert not list(tmp_path.rglob("*.nbc"))


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    "stream, moment, n_lines",
    [(Terminal, 0, 1), (Notebook, 0, 1), (Terminal, 600, 0), (io.StringIO, 0, 0)],
)
def test_a_long_compile_says_so_once_to_a_person(
    folder, monkeypatch, stream, moment, n_lines
):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(notice, "_MOMENT", moment)
    monkeypatch.setattr("skmix._compiled.shortcuts._NOTICE", notice.Notice())
    fresh = dispatcher_for(triple)
    assert (fresh(1.0), fresh(1)) == (3.0, 3)
    assert (
        sys.stderr.getvalue().count("compiling")
        == sys.stderr.getvalue().count("\n")
        == n_lines
    )
