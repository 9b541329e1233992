"""Keeps the passwords and signatures of URLs out of messages, which end up in job logs."""

import builtins
import re
from collections.abc import Iterator
from contextlib import contextmanager

_LOGIN = re.compile(r"(?<=://)[^\s/]+@|(?<=/)[^\s/@:]+:[^\s/]+@")
_QUERY = re.compile(r"(?<=\S)\?[\w.%-]+=[^\s'\"]*?(?=[.,;:)]*(?:[\s'\"]|$))")


def without_secrets(text: str) -> str:
    return _QUERY.sub("", _LOGIN.sub("", text))


@contextmanager
def hiding_secrets() -> Iterator[None]:
    """For other libraries' errors, and the causes that a traceback would print."""
    try:
        yield
    except Exception as error:
        if not _shows_secret(error):
            raise
        if (text := without_secrets(str(error))) == str(error):
            raise error from None
        # Their own classes take other arguments, so the nearest built-in one stands in.
        kind = next(k for k in type(error).__mro__ if getattr(builtins, k.__name__, None) is k)
        kind = ConnectionError if kind is Exception else kind
        raise kind(f"{type(error).__name__}: {text}") from None


def _shows_secret(error: BaseException | None) -> bool:
    if error is None:
        return False
    earlier = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return without_secrets(str(error)) != str(error) or _shows_secret(earlier)
