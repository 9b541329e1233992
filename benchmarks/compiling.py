"""What the first use spends on compiling, beside the release that the target was set against."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT, RELEASE = Path(__file__).resolve().parents[1], "fefab2f"
SCRIPT = """
import time, warnings
import soapxr
warnings.simplefilter("ignore")
ds, marks = soapxr.datasets.simulate(300).compute(), []
for _ in range(2):
    began = time.perf_counter()
    ds.soap.fit().trajectories(ds)
    marks.append(time.perf_counter() - began)
print(marks[0] - marks[1])
"""


def _seconds(checkout):
    with tempfile.TemporaryDirectory() as cache:
        variables = os.environ | {"NUMBA_CACHE_DIR": cache}
        command = [sys.executable, "-c", SCRIPT]
        return float(
            subprocess.check_output(command, cwd=checkout, env=variables, stderr=subprocess.DEVNULL)
        )


def first_fit(folder, _):
    label, old = (
        f"compiling for a first fit and its curves, over that of {RELEASE}",
        folder / RELEASE,
    )
    archive = subprocess.run(["git", "archive", RELEASE, "soapxr"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        yield label, "", "skipped: this checkout does not have that commit"
        return
    old.mkdir()
    subprocess.run(["tar", "-x"], cwd=old, input=archive.stdout, check=True)
    ours, theirs = np.transpose([[_seconds(ROOT), _seconds(old)] for _ in range(3)])
    yield label, "<= 1", f"{np.median(ours / theirs):.2f} ({np.median(ours):.1f} s)"
