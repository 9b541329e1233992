"""Timing and memory, measured so that a noisy machine hits both sides of a ratio alike."""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import soapxr

warnings.filterwarnings("ignore", "Consolidated metadata")


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def in_turns(repeats, **functions):
    """Run the functions in turn, again and again, after one round to warm up. Seconds by name."""
    rounds = [[timed(f)[0] for f in functions.values()] for _ in range(repeats + 1)]
    return dict(zip(functions, np.transpose(rounds[1:]), strict=True))


def ratio(seconds, top, bottom):
    return float(np.median(seconds[top] / seconds[bottom]))


def in_fresh_process(function, *arguments):
    """The function's result, and the peak resident memory (GB) of a process that did only that."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    result = function(*arguments)
    # Not getrusage, whose peak survives exec and so would be the parent's.
    status = Path("/proc/self/status").read_text()
    return result, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def stored_cohort(folder, subjects):
    path = folder / f"cohort-{subjects}.zarr"
    if not path.exists():
        soapxr.datasets.simulate(subjects).drop_vars(["true_scores", "component"]).to_zarr(path)
    return path


def component_error(model, reference=None):
    """The largest L2 distance of a component from the truth, or from another model's."""
    times = np.linspace(*model.domain, 1001)
    other = reference.components(times) if reference else soapxr.datasets.true_components(times)
    return float(((model.components(times) - other) ** 2).integrate("time").max() ** 0.5)
