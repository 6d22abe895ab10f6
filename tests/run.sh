#!/usr/bin/env bash
# Installs what is missing, then builds and runs the tests.
# Usage: tests/run.sh [release|asan|tsan] [ctest options, such as -R sqlite]
set -euo pipefail
cd "$(dirname "$0")/.."
source cmake/setup.sh

preset=release
if [[ ${1:-} == [a-z]* ]]; then
    preset=$1
    shift
fi
install_packages "${test_packages[@]}"
build "$preset"
exec ctest --preset "$preset" --parallel "$(($(getconf _NPROCESSORS_ONLN) + 1))" "$@"
