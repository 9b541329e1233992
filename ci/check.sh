#!/usr/bin/env bash
# Everything a change must pass. Each part sets up its own virtual environment.
set -euo pipefail
cd "$(dirname "$0")/.."
ci/oldest.sh &  # beside the install, the linters and the manual, which use one core
oldest=$!
make lint
make docs  # its tutorials compile the kernels once, for all the tests
wait $oldest
make test
make test-system
