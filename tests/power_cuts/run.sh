#!/usr/bin/env bash
# Cuts the power under real file systems while jtx commits and recovers. Needs root.
# Usage: tests/power_cuts/run.sh [cuts on each file system] [ext4|xfs|btrfs...]
# JTX_SEED chooses other commits and other moments.
set -euo pipefail
cd "$(dirname "$0")/../.."
source cmake/setup.sh

cuts=${1:-300}
file_systems=("${@:2}")
if ((${#file_systems[@]} == 0)); then
    file_systems=(ext4 xfs btrfs)
fi
install_packages "${test_packages[@]}"
build release jtx_power_cuts

status=0
for file_system in "${file_systems[@]}"; do
    # XFS refuses a disk that is much smaller.
    tests/memory_disk/run.sh "$file_system" 320 0 build/release/tests/power_cuts/jtx_power_cuts \
        "$file_system" "$cuts" "${JTX_SEED:-1}" || status=$?
done
exit "$status"
