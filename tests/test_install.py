"""The package as users get it, away from the checkout."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
USE = """
import importlib.resources, sys, soapxr._cli.arguments
assert soapxr.__file__.startswith(sys.argv[1])
assert (importlib.resources.files("soapxr._report") / "page.html").is_file()
soapxr.datasets.simulate(100).soap.to_dataframe().to_csv("visits.csv", index=False)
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
    run = partial(subprocess.run, cwd=tmp_path, env=environment, check=True)
    run([sys.executable, "-c", USE, site])
    if source == "wheel":  # a fit compiles every kernel, so one is enough
        run([sys.executable, site / "bin/soapxr", "fit", "visits.csv", "--report", "fit.html"])
        assert "This model" in (tmp_path / "fit.html").read_text("utf-8")
