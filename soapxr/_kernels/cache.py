"""Numba's cache on disk, with two changes that a shared folder or a container image needs.

Numba ignores a folder that it cannot write to, and here that is still read. Numba also notices
changes only to a kernel's own file, and here the files that it imports from count too.
"""

import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching

ERRORS = (OSError, EOFError, pickle.UnpicklingError)  # a kernel itself raises none of these
_IMPORTS = re.compile(r"^from soapxr\._kernels(\.\w+| import \([^)]*| import .*)", re.MULTILINE)


@cache
def stamp_of(file: Path) -> str:
    """A digest of the file, and of the kernels' files that it imports from, however indirectly."""
    source = file.read_text("utf-8")
    names = re.findall(r"\w+", " ".join(_IMPORTS.findall(source)))
    others = [stamp_of(x) for name in names if (x := file.with_name(f"{name}.py")).exists()]
    return hashlib.sha256("".join([source, *others]).encode()).hexdigest()


class _Stamped:
    _py_file: str

    def get_source_stamp(self) -> str:
        return stamp_of(Path(self._py_file))


class _Unwritten(_Stamped):
    def ensure_cache_path(self) -> None:
        """Any folder will do, so this finds Numba's first choice."""


def _cache_with(changes: type) -> Any:
    """The class of a cache that looks in Numba's folders, in Numba's order."""
    usual: Any = caching.CompileResultCacheImpl
    locators = [type(each.__name__, (changes, each), {}) for each in usual._locator_classes]
    files = type("Files", (usual,), {"_locator_classes": locators})
    return type("Cache", (caching.FunctionCache,), {"_impl_class": files})


_Preferred, _Writable = _cache_with(_Unwritten), _cache_with(_Stamped)


class Cache:
    """A dispatcher's, which reads the preferred folder and writes to the first that it can."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.preferred = self.writable = caching.NullCache()
        with suppress(RuntimeError, OSError):  # there is no source file, or no folder to write to
            self.preferred = _Preferred(function)
            self.writable = _Writable(function)
        self.cache_path = self.writable.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self.preferred.cache_path != self.cache_path:
            with suppress(*ERRORS):
                if (found := self.preferred.load_overload(signature, context)) is not None:
                    return found
        return self.writable.load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self.writable.save_overload(signature, compiled)
