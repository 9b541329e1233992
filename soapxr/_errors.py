"""The library's error and warnings, and the checks that several layers share."""

import errno
import importlib
import inspect
import numbers
import sys
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from types import FrameType, ModuleType

from soapxr._secrets import without_secrets

LARGEST_COUNT = 10**12
_PACKAGE = str(Path(__file__).parent)
_subject = ContextVar("subject", default="")
_collected: ContextVar[list[tuple[str, type]] | None] = ContextVar("collected", default=None)
_filtering = threading.RLock()
_NETWORK = ("aiobotocore", "aiohttp", "azure", "botocore", "gcsfs", "requests", "urllib3")


class SoapError(ValueError):
    """Data or an option that soapxr cannot use.

    It is a ``ValueError``. The message names the cause and says how to correct it.

    Parameters
    ----------
    *arguments : object
        As for ``ValueError``. Passwords and signatures are removed from any URL in the text.
    """

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(without_secrets(a) if isinstance(a, str) else a for a in arguments))


class SoapWarning(UserWarning):
    """The base class of all soapxr warnings: a result was computed, but should be checked.

    Filter this class to handle all of them, or one of its subclasses to handle one kind.

    See Also
    --------
    ConvergenceWarning, DataWarning, DomainWarning, InputWarning

    Examples
    --------
    >>> import warnings
    >>> import soapxr
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", soapxr.ConvergenceWarning)
    ...     model = soapxr.datasets.simulate(200).soap.fit()
    """


class ConvergenceWarning(SoapWarning):
    """A fit did not converge, or model selection stopped at the largest size allowed."""


class DataWarning(SoapWarning):
    """Values were excluded or look wrong, or a stored cohort may have lost some of its data."""


class DomainWarning(SoapWarning):
    """Times outside the fitted domain were given the value at the nearest boundary."""


class InputWarning(SoapWarning):
    """Reading a table or combining cohorts needed an assumption, or met inconsistent input."""


def warn(message: str, category: type[SoapWarning]) -> None:
    """Issue a warning that points at the caller's own line, wherever the task runs."""
    message = _subject.get() + without_secrets(message)
    if (collected := _collected.get()) is not None:
        collected.append((message, category))
        return
    if (distributed := sys.modules.get("distributed")) is not None:
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            distributed.warn(message, category)
            return
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collecting(messages: list[tuple[str, type]]) -> Iterator[None]:
    """Keep warnings for the caller to issue, or to drop."""
    token = _collected.set(messages)
    try:
        yield
    finally:
        _collected.reset(token)


@contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Another library's warning. Filters are shared, so our threads take turns to change them."""
    with _filtering, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield


def is_outage(error: BaseException) -> bool:
    """Whether the system or the network failed, which says nothing against the data."""
    if isinstance(error, MemoryError | PermissionError | TimeoutError | ConnectionError):
        return True
    if isinstance(error, FileExistsError | NotADirectoryError | IsADirectoryError):
        return False  # the path holds something else
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return True
    remote = type(error).__module__.partition(".")[0] in _NETWORK
    return remote or (error.__cause__ is not None and is_outage(error.__cause__))


@contextmanager
def naming(variable: str) -> Iterator[None]:
    """Begin every error and warning with the variable that it is about."""
    token = _subject.set(f"{variable}: ")
    try:
        yield
    except SoapError as error:
        raise SoapError(f"{variable}: {error}") from error
    finally:
        _subject.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    shown = [repr(getattr(item, "item", lambda i=item: i)()) for item in islice(items, most + 1)]
    return ", ".join([*shown[:most], "..."] if len(shown) > most else shown) or "none"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SoapError(
            f"This needs the package {module.partition('.')[0]}. "
            f'Install it with: pip install "soapxr[{extra}]"'
        ) from error


def check_choice(name: str, value: object, choices: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise SoapError(f"{name} must be one of {listing(choices, 12)}, not {value!r}.")


def check_integer(name: str, value: object, low: int, high: int = LARGEST_COUNT) -> int:
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if whole and low <= (number := int(value)) <= high:  # type: ignore[call-overload]
        return int(number)
    raise SoapError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")


def check_length(name: str, values: object, most: int, purpose: str = "") -> None:
    """Before anything is made of them, since a range may stand for billions."""
    if isinstance(values, Sized) and getattr(values, "ndim", None) != 0 and len(values) > most:
        raise SoapError(f"{name} has {len(values):,} entries; the limit{purpose} is {most:,}.")


def check_between(name: str, value: object, low: float, high: float) -> float:
    if isinstance(value, numbers.Real) and low < float(value) < high:
        return float(value)
    raise SoapError(f"{name} must be a number above {low} and below {high}, not {value!r}.")


def check_flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise SoapError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
