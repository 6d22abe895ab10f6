#!/usr/bin/env bash
# Installs what is missing, then builds and runs the benchmark. Its files go under TMPDIR.
# Usage: tests/benchmark/run.sh [Google Benchmark's options, such as --benchmark_filter=speed]
set -euo pipefail
cd "$(dirname "$0")/../.."
source cmake/setup.sh

install_packages "${test_packages[@]}"
build release jtx_benchmark
exec build/release/tests/benchmark/jtx_benchmark "$@"
