#!/usr/bin/env bash
# Installs what is missing, then builds and runs the quickstart. It needs no server.
# With JTX_REDIS_URL set, each order also queues a job.
set -euo pipefail
cd "$(dirname "$0")/.."
source cmake/setup.sh

install_packages "${quickstart_packages[@]}"
build examples quickstart
exec build/examples/examples/quickstart
