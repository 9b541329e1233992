"""A progress bar for people, and log records for everything else."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from soapxr._errors import SoapError

logger = logging.getLogger("soapxr")


@contextmanager
def reporting(progress: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function that reports where the fit is.

    Left to itself the bar shows in terminals and notebooks, once the fit has taken a second.
    """
    if not isinstance(progress, bool | None):
        raise SoapError(f"progress must be True or False, not {progress!r}.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if progress is None else progress):
        yield logger.info
        return
    style = "soapxr: {desc} [{elapsed}]"
    with tqdm(bar_format=style, desc="starting", delay=0 if progress else 1, miniters=0) as bar:

        def report(message: str) -> None:
            logger.info(message)
            bar.set_description_str(message, refresh=False)
            bar.update()

        yield report
