"""The cache of compiled code on disk. A damaged or unwritable cache never breaks a fit.

``shortcuts.dispatcher_for`` gives each kernel a ``Cache`` in place of numba's. numba's checks a
function against one source file, though our kernels inline code from many. It also raises on a
damaged file or a full disk, and ignores a folder that it cannot write to. This cache keeps each
compiled function in a file of its own, with a checksum.
"""

import hashlib
import os
import pickle
import re
import shutil
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar

import llvmlite
import numba
from numba.core import config
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import user_cache_dir

from .lapack import INTEGER_BITS
from .vectors import WIDTH

_PACKAGE = Path(__file__).parent.parent
_PACKAGE_PYCACHE = _PACKAGE / "__pycache__"
_CHECKSUM_SIZE = 32  # the bytes of SHA-256 with which each entry's file starts
_HOLDS_COMPILED_CODE = re.compile(rb"\.\._compiled\.(compiler|arrays) import")


def _kernel_sources() -> dict[Path, bytes]:
    """Return the contents of the source files that compiled code depends on, by path.

    They are the files of this folder, and every file that imports the decorators or the array
    helpers from it. A test checks that such a file takes no constant from any other.
    """
    sources = {path: path.read_bytes() for path in sorted(_PACKAGE.rglob("[!.]*.py"))}
    return {
        path: source
        for path, source in sources.items()
        if path.parent.name == "_compiled" or _HOLDS_COMPILED_CODE.search(source)
    }


def _fingerprint() -> str | None:
    """Return a digest of the kernels' source files, or None if they cannot be read."""
    try:
        sources = list(_kernel_sources().values())
    except OSError:
        return None
    return hashlib.sha256(b"\0".join(sources)).hexdigest()[:16] if sources else None


# Taken at import, so that it describes the code that is running.
FINGERPRINT = _fingerprint()


def folders() -> list[Path]:
    """Return the folders to look for entries in; they are saved in the first writable one.

    The list is empty, so that nothing is cached, if the source files could not be read.
    """
    if FINGERPRINT is None:
        return []
    roots = [config.CACHE_DIR or _PACKAGE_PYCACHE]
    if not config.CACHE_DIR:
        roots.append(user_cache_dir("numba", appauthor=False))
    return [Path(root) / f"skmix-{FINGERPRINT}" for root in roots]


class Cache(NullCache):
    """The entries of one function, behind the interface that numba's dispatcher expects."""

    failures: ClassVar[list[str]] = []  # why saves failed, for ``precompile`` to report

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def _name(self, signature: Any, codegen: Any) -> str:
        """Return an entry's file name, from the function, signature, processor and versions."""
        key = (
            self._function.__module__,
            str(signature),
            codegen.magic_tuple(),  # the processor and its features
            (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__),
            (config.BOUNDSCHECK, config.OPT),
            (WIDTH, INTEGER_BITS),
        )
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return f"{self._function.__name__}-{digest}.nbc"

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        """Return the function compiled for ``signature``, or None if no entry is intact."""
        context.refresh()
        name = self._name(signature, context.codegen())
        for folder in folders():
            try:
                entry = (folder / name).read_bytes()
            except OSError:
                continue
            checksum, payload = entry[:_CHECKSUM_SIZE], entry[_CHECKSUM_SIZE:]
            if checksum == _checksum(folder / name, payload):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: CompileResult) -> None:
        """Save a compiled function in the first writable folder, or add to ``failures``."""
        name, failures = self._name(signature, result.codegen), []
        for folder in folders():
            try:
                _write(folder / name, dumps(result._reduce()))
            except OSError as error:
                failures.append(str(error))
            else:
                return
        Cache.failures += failures


def _checksum(path: Path, payload: bytes) -> bytes:
    """Return the SHA-256 digest of an entry's folder name, file name and payload.

    The names are included so that an intact entry in the wrong place is a cache miss too.
    """
    return hashlib.sha256(f"{path.parent.name}/{path.name}".encode() + payload).digest()


def _write(path: Path, payload: bytes) -> None:
    """Write the checksum and payload to ``path`` atomically, so no process sees part of them.

    In the package's ``__pycache__``, also delete the folders of other versions of the kernels.
    """
    if path.parent.parent == _PACKAGE_PYCACHE:  # no other version of skmix looks here
        for outdated in set(_PACKAGE_PYCACHE.glob("skmix-*")) - {path.parent}:
            shutil.rmtree(outdated, ignore_errors=True)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_suffix(f".{uuid.uuid4().hex}")
    try:
        temporary.write_bytes(_checksum(path, payload) + payload)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)
