#!/usr/bin/env bash
# Installs what is missing, then builds and runs the benchmark. Its files go under TMPDIR, or with
# --slow-disk on an ext4 whose disk takes 2 ms to flush, which needs root.
# Usage: tests/benchmark/run.sh [--slow-disk] [Google Benchmark's options, such as --benchmark_filter=commit]
set -euo pipefail
cd "$(dirname "$0")/../.."
source cmake/setup.sh

on_disk=()
if [[ ${1:-} == --slow-disk ]]; then
    on_disk=(tests/memory_disk/run.sh ext4 2048 2000)
    shift
fi
install_packages "${test_packages[@]}"
build release jtx_benchmark
exec "${on_disk[@]}" build/release/tests/benchmark/jtx_benchmark "$@"
