"""A covariate's values where a fit uses them, as something that can be scanned in parts."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from soapxr._cohort.columns import SUBJECTS_PER_CHUNK, mapped, subject_column
from soapxr._cohort.layout import subject_ids
from soapxr._cohort.watch import reading
from soapxr._core.block import Block
from soapxr._covariates.design import Design, is_missing
from soapxr._engine.graph import Blocks
from soapxr._engine.layers import chained, in_stretches
from soapxr._engine.uncoded import Uncoded
from soapxr._errors import SoapError
from soapxr._types import Array


class Column(NamedTuple):
    """`scan(task)` lists task(values, weights, labels) for each part.

    The labels are the subjects' ids, as far as they are numbers, or with `clusters` their keys.
    """

    name: str
    data: Any
    unit: str  # what has one of its values
    scan: Callable[..., list[Any]]
    noun: str = "covariate"

    def refusal(self, cause: str) -> SoapError:
        return SoapError(f"The {self.noun} {self.name} {cause}")


def lacking(ds: xr.Dataset, names: list[str]) -> Any:
    """Whether each subject lacks any of these columns; False if there are none."""
    return sum(mapped(is_missing, subject_column(ds, name)) for name in names) > 0


def scanned(task: Any, *columns: Any) -> list[Any]:
    with reading():
        return in_stretches(task, SUBJECTS_PER_CHUNK, *columns)


def constant_column(ds: xr.Dataset, name: str, noun: str, weight: Any, keys: Any) -> Column:
    data, ids = subject_column(ds, name), subject_ids(ds)
    numbers = ids.to_numpy() if ids.dtype.kind in "fiu" else np.broadcast_to(np.nan, len(ids))

    def scan(task: Any, clusters: bool = False) -> list[Any]:
        return scanned(task, data, weight, keys if clusters else numbers)

    return Column(name, data, "subject", scan, noun)


@contextmanager
def varying_columns(
    ds: xr.Dataset, variables: list[str], names: list[str], constant: Design, persist: bool | None
) -> Iterator[tuple[list[Column], int, Callable[..., list[Any]]]]:
    """At the variables' values, with each subject's weight shared among those.

    Also the number of values that come before a covariate's first record, and a scan that lists
    task(block, its rows' weights).
    """
    blocks = Blocks(ds, variables[0], design=Uncoded(names, constant), others=variables[1:])

    def of_blocks(task: Any) -> list[Any]:
        own: Any = partial(_on_blocks, task)
        return list(blocks(own, chained))

    def scan(key: str, task: Any, clusters: bool = False) -> list[Any]:
        return of_blocks(partial(_on_column, key, task, clusters))

    with blocks.kept(persist):
        early = blocks(_unknown, lambda counts: sum(counts))
        scans = [partial(scan, Uncoded.key(name)) for name in names]
        yield (
            [Column(n, ds[n], "value", own) for n, own in zip(names, scans, strict=True)],
            early,
            of_blocks,
        )


def _unknown(*blocks: Block) -> int:
    return sum(int(np.count_nonzero(~block.columns["known"])) for block in blocks)


def _on_blocks(task: Any, *blocks: Block) -> list[Any]:
    known = (each.keep(each.columns["known"]) for each in blocks)
    return [task(b, np.repeat(b.weights / np.maximum(b.counts, 1), b.counts)) for b in known]


def _on_column(key: str, task: Any, clusters: bool, block: Block, weights: Array) -> Any:
    labels = np.asarray(block.cluster)[block.owners] if clusters else np.nan
    return task(block.columns[key], weights, labels)
