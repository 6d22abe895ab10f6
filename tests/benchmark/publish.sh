#!/usr/bin/env bash
# Runs the benchmark on both disks, and writes its figures and chart into docs/performance.md.
# Needs root, and a machine that does nothing else.
set -euo pipefail
cd "$(dirname "$0")/../.."
source cmake/setup.sh

install_packages "${test_packages[@]}"
build release jtx_benchmark jtx_benchmark_page
figures=$PWD/build/release/figures
rm -f "$figures".{slow,fast}
JTX_FIGURES=$figures.slow tests/benchmark/run.sh --slow-disk \
    --benchmark_filter='^(commit|contention|disk|load)/'
JTX_FIGURES=$figures.fast tests/benchmark/run.sh \
    --benchmark_filter='^(commit|costs|disk|scaling|speed|weight)/'

version() { "$@" | grep -o -m 1 '[0-9]\+\.[0-9]\+' | head -n 1; }
compiler=$(sed -n 's/^CMAKE_CXX_COMPILER:[A-Z]*=//p' build/release/CMakeCache.txt)
machine="The machine has $(nproc) cores ($(sed -n '/^model name/{s/.*: //p;q}' /proc/cpuinfo)), and \
runs $(source /etc/os-release && echo "$PRETTY_NAME").
The programs are $(basename "$(realpath "$compiler")"), SQLite $(version pkg-config --modversion sqlite3), \
Redis $(version redis-server --version) and PostgreSQL $(version pkg-config --modversion libpq)."
build/release/tests/benchmark/jtx_benchmark_page docs/performance.md docs/performance.svg \
    "$figures".{slow,fast} "$machine"
