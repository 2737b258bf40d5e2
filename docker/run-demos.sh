#!/usr/bin/env bash
# Runs every demo on RANKS ranks (default 2). Arguments, such as --quick, go to each demo.
set -euo pipefail
for demo in "$(dirname "$0")"/../demos/[a-z]*.py; do
    echo "== $(basename "$demo")"
    mpirun -n "${RANKS:-2}" python3 "$demo" "$@"
done
