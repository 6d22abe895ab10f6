#!/usr/bin/env bash
# Runs the SQLite tests on a current SQLite, and the Redis tests on Valkey. Both come from
# conda-forge, so this needs micromamba.
set -euo pipefail
cd "$(dirname "$0")/.."
source cmake/setup.sh

newer=$PWD/build/newer
if [[ ! -x $newer/bin/valkey-server ]]; then
    micromamba create --yes --quiet --prefix "$newer" --override-channels --channel conda-forge \
        'libsqlite>=3.51' valkey-server
fi
install_packages "${test_packages[@]}"
build release sqlite_test redis_test

# The shell that the tests compare with insists on its own library.
mkdir -p "$newer/shell"
printf '#!/bin/sh\nLD_PRELOAD= exec "%s" "$@"\n' "$(command -v sqlite3)" >"$newer/shell/sqlite3"
chmod +x "$newer/shell/sqlite3"
# The loader splits LD_PRELOAD at spaces, so the library is named through a link.
link=$(mktemp -d)
trap 'rm -r "$link"' EXIT
ln -s "$newer/lib/libsqlite3.so.0" "$link"
PATH=$newer/shell:$PATH LD_PRELOAD=$link/libsqlite3.so.0 JTX_LEAST_SQLITE=3051000 \
    build/release/tests/sqlite/sqlite_test --gtest_brief=1

JTX_REDIS_SERVER=$newer/bin/valkey-server ctest --preset release --parallel 4 -R '^redis\.'
