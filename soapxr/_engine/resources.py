"""What the active Dask scheduler has to work with, and the block size that suits it."""

import math
import sys
from functools import partial
from typing import Any

import dask
import dask.multiprocessing
import numpy as np
import psutil
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from soapxr._errors import SoapError

MEMORY_SHARE = 0.4  # of the memory available, the most that kept blocks may take
BLOCKS_PER_THREAD = 4
# Observations per block. The kernel does a million in about 20 ms; scheduling a task costs a
# fraction of a millisecond on threads, but several on a cluster.
SMALLEST_BLOCK, LOCAL_BLOCK, CLUSTER_BLOCK = 2**17, 2**20, 2**22
WORKING_BYTES = 500  # to allow per observation of a block in progress, with ample room


def active_client() -> Any:
    if (distributed := sys.modules.get("distributed")) is None:  # asking Dask would import it
        return None
    if isinstance(chosen := dask.config.get("scheduler", None), distributed.Client):
        return chosen
    try:
        client = distributed.default_client()
    except ValueError:
        return None
    return client if get_scheduler() == client.get else None


def _workers(client: Any) -> list[tuple[int, float]]:
    """Each worker's threads and memory limit."""
    workers = client.scheduler_info(n_workers=-1)["workers"].values()
    return [(worker["nthreads"], worker["memory_limit"] or np.inf) for worker in workers]


def suitable_block_size(n_rows: int, n_variables: int = 1) -> int:
    threads, largest = CPU_COUNT, float(LOCAL_BLOCK)
    if (client := active_client()) is not None and (workers := _workers(client)):
        threads = sum(count for count, _ in workers)
        largest = min(CLUSTER_BLOCK, *(limit / count / WORKING_BYTES for count, limit in workers))
    rounds = min(BLOCKS_PER_THREAD, n_rows // (SMALLEST_BLOCK * threads))  # none half idle
    rounds = max(rounds, 1, math.ceil(n_rows * n_variables / largest / threads))
    return max(math.ceil(n_rows / (rounds * threads)), SMALLEST_BLOCK)


def homes(name: str, count: int) -> dict[str, Any]:
    """Dask annotations that share a layer's kept blocks evenly among a cluster's threads.

    Left alone, blocks land unevenly and are then too large to be worth stealing, on every pass.
    """
    threads = client.nthreads() if (client := active_client()) else {}
    if not (seats := [worker for worker, n in threads.items() for _ in range(n)]):
        return {}
    return {"workers": partial(_home, name, count, seats), "allow_other_workers": True}


def _home(name: str, count: int, seats: list[str], key: Any) -> list[str] | None:
    return [seats[key[1] * len(seats) // count]] if key[0] == name else None


def check_room(size: int) -> None:
    """For a result that is to be held here."""
    if size > 2**30 and size > (most := psutil.virtual_memory().total):
        raise SoapError(
            f"The result would take {size / 1e9:,.0f} GB, over this machine's limit of "
            f"{most / 1e9:.0f} GB. Ask for fewer times, or use ds.chunk() for a lazy result."
        )


def can_keep(size: int) -> bool:
    """Whether so many bytes of blocks fit in the memory of those who would hold them."""
    if (client := active_client()) is not None:
        return size < MEMORY_SHARE * sum(limit for _, limit in _workers(client))
    if get_scheduler() is dask.multiprocessing.get:
        return False  # its processes keep nothing, so the blocks would land on the driver
    if size < 2**27:
        return True
    from distributed.system import MEMORY_LIMIT  # knows of containers' limits, but is slow to load

    return bool(size < MEMORY_SHARE * min(psutil.virtual_memory().available, MEMORY_LIMIT))
