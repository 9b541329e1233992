#!/usr/bin/env bash
# A quick part of the tests, on the oldest version of each dependency that pyproject.toml allows.
set -euo pipefail
cd "$(dirname "$0")/.."
venv=.venv-oldest
python3 -m venv "$venv"
"$venv/bin/python" - > "$venv/pins.txt" <<'PINS'
import tomllib

with open("pyproject.toml", "rb") as file:
    print("\n".join(tomllib.load(file)["project"]["dependencies"]).replace(">=", "=="))
PINS
"$venv/bin/python" -m pip install --quiet uv
"$venv/bin/python" -m uv pip install --quiet -r "$venv/pins.txt" pytest hypothesis
# Numba's cache is kept apart, as two versions would overwrite each other's.
export NUMBA_CACHE_DIR="$PWD/$venv/cache" OPENBLAS_NUM_THREADS=1 PYTHONPATH="$PWD"
"$venv/bin/python" -m pytest -q --disable-warnings \
    tests/cohort tests/formats/test_store.py tests/input/test_long_tables.py \
    tests/engine/test_stores.py tests/cli \
    tests/report/test_report.py::test_one_command_from_an_export_to_a_page_that_shows_no_one \
    -k "not jit and not cache_folder and not intensive_care"
