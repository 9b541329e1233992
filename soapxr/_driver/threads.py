"""Keeps BLAS to one thread while a fit runs: on matrices this small its threads only contend."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)
_lock = threading.Lock()
_limits = ExitStack()
_fits = 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting is the process's, so the last of several concurrent fits restores it."""
    global _fits
    with _lock:
        if not _fits:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _fits += 1
    try:
        yield
    finally:
        with _lock:
            _fits -= 1
            if not _fits:
                _limits.close()
