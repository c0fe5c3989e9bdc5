"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler

from subnyq.kernels.cache import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    # Everything but the flags that assume NaN and infinity away.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    # Without numba's runtime a kernel cannot allocate, and slicing counts no references.
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and keep it on disk."""
    # numba reads this setting as it decorates, so the user's own functions are not affected.
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder())
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def inner(function: Function) -> Function:
    """Compile a function that only other kernels call."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


class _Unaliased(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        self.state.flags.noalias = True
        return super().define_pipelines()


def loop(function: Function) -> Function:
    """Like `inner`, for a loop that writes only to arrays which no other argument overlaps.

    Without that promise LLVM must check for overlap at run time, and leaves short loops scalar instead.
    """
    return cast(
        Function, numba.njit(no_cpython_wrapper=True, pipeline_class=_Unaliased, **_OPTIONS)(function)
    )
