#!/usr/bin/env bash
# Everything a change must pass. Each part sets up its own virtual environment.
set -euo pipefail
cd "$(dirname "$0")/.."
unset PYTHONDONTWRITEBYTECODE  # or each new process would compile the libraries' sources again

# The other versions run beside the rest, so that no core waits. Each gets a process group, by
# which it is stopped if another part fails.
set -m
(ci/oldest.sh 2>&1 | sed 's/^/oldest: /') < /dev/null &
oldest=$!
(ci/newest.sh 2>&1 | sed 's/^/newest: /') < /dev/null &
newest=$!
set +m
trap 'kill -- "-$oldest" "-$newest" 2> /dev/null || true' EXIT

make .venv/bin/python
.venv/bin/python -m pip install --quiet uv  # it installs the rest in a tenth of pip's time
make lint INSTALLER="uv pip"
make docs  # its tutorials compile the kernels once, for all the tests
wait $oldest
make test test-slow
wait $newest
trap - EXIT
