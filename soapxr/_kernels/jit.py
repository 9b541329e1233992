"""The one way kernels are compiled."""

import functools
import gc
import importlib
import logging
import pkgutil
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from soapxr import _kernels
from soapxr._kernels import cache

Function = TypeVar("Function", bound=Callable[..., Any])
INTERPRETED = bool(getattr(numba.config, "DISABLE_JIT", False))

# No reassociation and no assumption about NaN: only fused multiply-adds.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_OPTIONS["no_cfunc_wrapper"] = True
_KERNELS: list["_Kernel"] = []
_first_call = threading.Lock()


class _Announcer(event.Listener):
    """Numba compiles only what it did not find in its cache."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            logging.getLogger("soapxr").warning(
                "soapxr is compiling its numerical code, which takes about 10 seconds. It is kept "
                "on disk for later runs; NUMBA_CACHE_DIR can name the folder. For a cluster or "
                "a container image, `soapxr compile` does all of this ahead of time."
            )

    def on_end(self, _: Any) -> None:
        pass


announcer = _Announcer()


@contextmanager
def _uncollected() -> Iterator[None]:
    """Compiling makes so many objects that looking for cycles among them takes a tenth of it."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function, self._ready = function, False
        self.compiled: Any = numba.njit(**_OPTIONS)(function)
        self.cache = self.compiled._cache = cache.Cache(function)
        self.cache_error: Exception | None = None
        _KERNELS.append(self)

    def __call__(self, *arguments: Any) -> Any:
        # Any other kind of array, such as one sent to a worker, would be compiled for anew.
        plain = [a.copy() if type(a) is np.ndarray and not a.flags.carray else a for a in arguments]
        if INTERPRETED:
            with np.errstate(all="ignore"):
                return self._function(*plain)
        if self._ready:
            return self._run(plain)
        with _first_call, event.install_listener("numba:compile", announcer), _uncollected():
            result, self._ready = self._run(plain), True
        return result

    def _run(self, arguments: list[Any]) -> Any:
        try:
            return self.compiled(*arguments)
        except cache.ERRORS as error:
            self.cache_error = error
            if not self.compiled.signatures:  # or else only saving it failed, on a full disk
                self.compiled = numba.njit(**_OPTIONS)(self._function)
            return self.compiled(*arguments)


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache on disk."""
    return cast(Function, _Kernel(function))


def every_kernel() -> list[_Kernel]:
    for module in pkgutil.iter_modules(_kernels.__path__):
        importlib.import_module(f"{_kernels.__name__}.{module.name}")
    return _KERNELS


def inline(function: Function) -> Function:
    """A helper of kernels, compiled into its callers. Python does not call it, which saves time.

    It cannot make arrays, as it does not count references.
    """
    options: dict[str, Any] = _OPTIONS | {
        "forceinline": True,
        "no_cpython_wrapper": True,
        "_nrt": False,
    }
    return cast(Function, numba.njit(**options)(function))
