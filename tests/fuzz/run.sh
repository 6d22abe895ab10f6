#!/usr/bin/env bash
# Builds the fuzzers with clang, and runs each under ASan and UBSan.
# Usage: tests/fuzz/run.sh [seconds for each] [fuzzer...]
set -euo pipefail
cd "$(dirname "$0")/../.."
source cmake/setup.sh

seconds=${1:-120}
names=("${@:2}")
if ((${#names[@]} == 0)); then
    mapfile -t names < <(basename -s .cpp tests/fuzz/*.cpp)
fi
install_packages "${test_packages[@]}" clang-19 libclang-rt-19-dev
build fuzz "${names[@]/#/fuzz_}"
project=$PWD
cd build/fuzz/tests/fuzz
for name in "${names[@]}"; do
    mkdir -p "corpus/$name"
    echo "== $name"
    options=(-max_total_time="$seconds" -use_value_profile=1)
    [[ ! -f $project/tests/fuzz/$name.dict ]] || options+=(-dict="$project/tests/fuzz/$name.dict")
    "./fuzz_$name" "${options[@]}" "corpus/$name" 2>"$name.log" ||
        { tail -n 60 "$name.log"; exit 1; }
    tail -n 1 "$name.log"
done
