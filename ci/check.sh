#!/usr/bin/env bash
# Everything a change must pass. Each part sets up its own virtual environment.
set -euo pipefail
cd "$(dirname "$0")/.."
unset PYTHONDONTWRITEBYTECODE  # or each new process would compile the libraries' sources again
ci/oldest.sh &  # beside the linters and the manual, which use one core
oldest=$!
make .venv/bin/python
.venv/bin/python -m pip install --quiet uv  # it installs the rest in a tenth of pip's time
make lint INSTALLER="uv pip"
make docs  # its tutorials compile the kernels once, for all the tests
wait $oldest
make test test-slow
