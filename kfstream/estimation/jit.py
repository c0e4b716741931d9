"""How kernels are compiled, and where the result is kept.

Numba checks only a function's own file before it trusts its cache, but an entry point holds code from many
files. So the cache's folder is named after the contents of every file that has a kernel in it.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import caching

from kfstream.estimation.lowering import KernelCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).resolve().parent.parent
_BUILDS_KEPT = 16
# Division by zero gives inf or NaN, which the filter checks for; an exception would stop every stream of a batch.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": KernelCompiler}


def kernel(function: Function) -> Function:
    """Compile a function that only other kernels call. It makes no arrays, and so counts no references."""
    return _callee(function, _nrt=False)


def summing_kernel(function: Function) -> Function:
    """Compile a kernel whose sums may be taken in any order, which lets its loops use vector instructions."""
    return _callee(function, _nrt=False, fastmath={"reassoc", "contract"})


def allocating_kernel(function: Function) -> Function:
    """Compile a kernel that may make arrays of its own, but returns none. For paths that are seldom taken."""
    return _callee(function, _nrt=True)


def entry(function: Function) -> Function:
    """Compile, at its first call, a function that Python calls, and keep the result on disk."""
    dispatcher = numba.njit(_nrt=True, nogil=True, **_OPTIONS)(function)
    if cache_folder() is not None and not numba.config.DISABLE_JIT:
        dispatcher._cache = _Cache(function)
        dispatcher.compile = _in_turn(f"{function.__module__}.{function.__name__}")(dispatcher.compile)
    return cast(Function, dispatcher)


def _callee(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(no_cpython_wrapper=True, **options, **_OPTIONS)(function)
    typed = dispatcher.get_call_template
    # Numba would compile it again for each constant that it is called with.
    dispatcher.get_call_template = lambda args, kwargs: typed(tuple(map(numba.types.unliteral, args)), kwargs)
    return cast(Function, dispatcher)


@contextlib.contextmanager
def _in_turn(name: str) -> Iterator[None]:
    """Let one process compile, while any others that started with it wait for the result."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            fcntl.flock(held.enter_context(open(f"{cache_folder()}/{name}.lock", "w")), fcntl.LOCK_EX)
        yield


@functools.cache
def cache_folder() -> Path | None:
    """Return the folder for this build's kernels, or None if nowhere can be written."""
    chosen = os.environ.get("KFSTREAM_CACHE_DIR")
    usual = [_PACKAGE / "__pycache__", platformdirs.user_cache_path("kfstream")]
    build = f"kernels-{_source_digest()}"
    for root in [Path(chosen), *usual] if chosen else usual:
        with contextlib.suppress(OSError):
            if not (root / build).is_dir():
                (root / build).mkdir(parents=True, exist_ok=True)
                _remove_old_builds(root)
            tempfile.TemporaryFile(dir=root / build).close()
            return root / build
    return None


def _source_digest() -> str:
    digest = hashlib.sha256(numba.__version__.encode())
    for path in [_PACKAGE / "records.py", *sorted(_PACKAGE.glob("e[ns]*/*.py"))]:
        source = path.read_bytes()
        if b"estimation.jit import" in source or path.stem in (
            "records",
            "spec",
            "jit",
            "lowering",
            "block",
            "belief",
            "tables",
            "rules",
        ):
            digest.update(source)
    return digest.hexdigest()[:16]


def _remove_old_builds(root: Path) -> None:
    for old in sorted(root.glob("kernels-*"), key=lambda path: path.stat().st_mtime)[:-_BUILDS_KEPT]:
        shutil.rmtree(old, ignore_errors=True)


class _Locator(caching.InTreeCacheLocator):  # type: ignore[misc]
    def get_cache_path(self) -> str:
        return str(cache_folder())

    def get_source_stamp(self) -> str:
        return self.get_cache_path().rpartition("-")[2]


class _CacheImpl(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache whose failures, such as a full disk or a torn file, cost only time."""

    _impl_class = _CacheImpl

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, result)
