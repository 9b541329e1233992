#!/usr/bin/env bash
# Everything a change must pass. Each part sets up its own virtual environment.
set -euo pipefail
cd "$(dirname "$0")/.."
ci/oldest.sh &  # beside the install and the linters, which use one core
oldest=$!
make lint
wait $oldest
make test
make docs  # after the tests, which leave the compiled kernels in the cache
