"""Parts of a fit that only some results need, which are worked out when they are first read."""

import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from soapxr._driver.threads import single_threaded_blas

T = TypeVar("T")


class Once(Generic[T]):
    """Does its work on the first call, and then lets go of what the work needed."""

    def __init__(self, work: Callable[[], T]) -> None:
        self._work: Callable[[], T] | None = work
        self._lock = threading.Lock()

    def __call__(self) -> T:
        with self._lock:
            if self._work is not None:
                with single_threaded_blas():
                    self._result, self._work = self._work(), None
        return self._result


def later(work: Callable[[], T]) -> T:
    """What a `deferrable` field may be given in place of the work's result."""
    return cast(T, Once(work))


class _Field:
    def __init__(self, *default: Any) -> None:
        self._default = default

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __set__(self, owner: object, value: Any) -> None:
        vars(owner)[self._name] = value

    def __get__(self, owner: object, _: type) -> Any:
        if owner is None:  # which is how a dataclass asks for the default
            if not self._default:
                raise AttributeError(self._name)
            return self._default[0]
        if isinstance(value := vars(owner)[self._name], Once):
            value = vars(owner)[self._name] = value()
        return value


def deferrable(*default: Any) -> Any:
    """A field of a dataclass, with a default or without."""
    return _Field(*default)
