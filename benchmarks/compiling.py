"""What the first fit spends on compiling, beside the release that the target was set against."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

ROOT, RELEASE = Path(__file__).resolve().parents[1], "cda35a9"
SCRIPT = """
import time, warnings
import soapxr
warnings.simplefilter("ignore")
ds, marks = soapxr.datasets.simulate(300).compute(), []
for _ in range(2):
    began = time.perf_counter()
    ds.soap.fit()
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
    label, old = f"the first fit's compilation, over that of {RELEASE}", folder / RELEASE
    archive = subprocess.run(["git", "archive", RELEASE, "soapxr"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        yield label, "", "skipped: this checkout does not have that commit"
        return
    old.mkdir()
    subprocess.run(["tar", "-x"], cwd=old, input=archive.stdout, check=True)
    ours, theirs = np.transpose([[_seconds(ROOT), _seconds(old)] for _ in range(3)])
    yield label, "<= 0.6", f"{np.median(ours / theirs):.2f} ({np.median(ours):.1f} s)"
