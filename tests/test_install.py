"""The package as users get it, away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FIT = """
import sys, soapxr, soapxr._cli.arguments
assert soapxr.__file__.startswith(sys.argv[1])
ds = soapxr.datasets.simulate(300)
assert ds.soap.describe()["subjects"] == 300
if sys.argv[2] == "wheel":  # a fit compiles every kernel, so one is enough
    assert ds.soap.fit().n_components == 3
"""


def pip(*arguments):
    line = [sys.executable, "-m", "pip", *arguments, "--no-deps", "--no-build-isolation", "--quiet"]
    subprocess.run(line, check=True)


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_works(source, tmp_path):
    if source == "wheel":
        pip("wheel", ROOT, "--wheel-dir", tmp_path)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy is not a git checkout")
    pip("install", package, "--target", site := tmp_path / "site")
    assert (site / "soapxr/py.typed").exists()
    environment = os.environ | {"PYTHONPATH": str(site)}
    subprocess.run(
        [sys.executable, "-c", FIT, site, source], cwd=tmp_path, env=environment, check=True
    )
