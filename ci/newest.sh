#!/usr/bin/env bash
# The quick tests and all those of storage, on the newest Python and the newest dependencies.
set -euo pipefail
cd "$(dirname "$0")/.."
known=3.14  # the dependencies are known to install on this Python, so no older one is tried
prefix="$PWD/.venv-newest"
python="$prefix/bin/python"

if ! command -v micromamba > /dev/null; then
    echo "ci/newest.sh needs micromamba on the PATH, to install Python from conda-forge." >&2
    exit 1
fi

# Wheels for a new Python take months to appear, so go back one release at a time.
wanted="python>=$known"
while true; do
    rm -rf "$prefix"
    micromamba create --quiet --yes --prefix "$prefix" --channel conda-forge "$wanted" pip
    version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    "$python" -m pip install --quiet uv
    if "$python" -m uv pip install --quiet --only-binary :all: -r pyproject.toml --extra dev; then
        break
    fi
    echo "The dependencies do not install on Python $version." >&2
    [ "$version" != "$known" ] || exit 1
    wanted="python>=$known,<$version"
done
"$python" -m uv pip install --quiet --no-deps -e .
"$python" --version
"$python" -m uv pip freeze | grep -E '^(dask|icechunk|numba|numpy|pandas|xarray|zarr)=='

# One process, so that the kernels are compiled once.
export OPENBLAS_NUM_THREADS=1
pytest=("$python" -m pytest -q --disable-warnings -p no:cacheprovider)
"${pytest[@]}" -m "not slow"
"${pytest[@]}" -m slow tests/storage tests/engine/test_stores.py tests/engine/test_object_storage.py
