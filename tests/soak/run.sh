#!/usr/bin/env bash
# Runs the soak test for longer than the other tests allow.
# Usage: tests/soak/run.sh [seconds] [seed]
set -euo pipefail
cd "$(dirname "$0")/../.."
source cmake/setup.sh

install_packages "${test_packages[@]}"
build release soak_test
JTX_SOAK_SECONDS=${1:-1800} JTX_SEED=${2:-$RANDOM} exec build/release/tests/soak/soak_test
