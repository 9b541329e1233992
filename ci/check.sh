#!/usr/bin/env bash
# Everything a change must pass. make sets up its own virtual environment.
set -euo pipefail
cd "$(dirname "$0")/.."
make lint
make test
ci/oldest.sh
