"""The decorator for compiled kernels."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import caching
from numba.extending import register_jitable

# Sums may be reordered and fused, so that loops vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_Function = TypeVar("_Function", bound=Callable[..., Any])


class _OutsideThePackage(caching.CompileResultCacheImpl):
    """`NUMBA_CACHE_DIR`, or else the user's cache folder.

    numba would rather write beside the source. pip does not remove such files, and the folder that
    they keep alive then hides a later install. Its own setting would move every library's cache.
    """

    _locator_classes = [  # noqa: RUF012
        locator
        for locator in caching.CompileResultCacheImpl._locator_classes
        if "InTree" not in locator.__name__
    ]


class _Cache(caching.FunctionCache):
    _impl_class = _OutsideThePackage


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use, without the GIL, and cache it on disk where possible."""
    # numba refreshes its cache only when a kernel's own file changes, though kernels in other
    # files are compiled into it. So the name that it is cached under covers its whole folder.
    function.__qualname__ += f"_{_fingerprint(Path(function.__code__.co_filename).parent)}"
    compiled = numba.njit(**_OPTIONS, **options)(function)
    with suppress(RuntimeError):  # No folder can be written, so each process compiles it anew.
        compiled._cache = _Cache(function)
    return compiled


def in_place_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that makes no arrays. It counts no references, and so compiles much sooner."""
    return kernel(function, _nrt=False)


def inner(function: _Function) -> _Function:
    """A function that makes no arrays, and that only kernels call. It is cached within them."""
    return register_jitable(**_OPTIONS, _nrt=False)(function)


@cache
def _fingerprint(folder: Path) -> str:
    return f"{zlib.crc32(b''.join(path.read_bytes() for path in sorted(folder.glob('*.py')))):08x}"
