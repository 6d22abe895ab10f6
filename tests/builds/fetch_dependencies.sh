#!/usr/bin/env bash
# Builds and installs jtx with JTX_FETCH_DEPENDENCIES, as on a system that has none of its
# dependencies, and runs a program against the result. The pinned versions come from local copies:
# the sources of Debian's packages.
set -euo pipefail
cd "$(dirname "$0")/../.."
source cmake/setup.sh
install_packages g++ cmake ninja-build pkg-config xz-utils debian-archive-keyring
project=$PWD
mkdir -p build/fetched/sources
cd build/fetched
(cd sources && debian_sources sqlitecpp/bookworm hiredis/trixie nlohmann-json3/bookworm)

cmake -S "$project" -B jtx -G Ninja -Wno-deprecated -DCMAKE_BUILD_TYPE=None \
    -DCMAKE_INSTALL_LIBDIR=lib -DJTX_FETCH_DEPENDENCIES=ON -DJTX_BUILD_{TESTS,EXAMPLES}=OFF \
    -DJTX_WITH_{SQLITE,REDIS,FILES}=ON -DJTX_WITH_{POSTGRES,CONFIG}=OFF \
    -DCMAKE_DISABLE_FIND_PACKAGE_{SQLiteCpp,hiredis,nlohmann_json}=ON \
    -DCMAKE_DISABLE_FIND_PACKAGE_SQLite3=ON \
    -DFETCHCONTENT_SOURCE_DIR_SQLITECPP="$PWD/sources/sqlitecpp" \
    -DFETCHCONTENT_SOURCE_DIR_HIREDIS="$PWD/sources/hiredis" \
    -DFETCHCONTENT_SOURCE_DIR_NLOHMANN_JSON="$PWD/sources/nlohmann-json3" >/dev/null
cmake --build jtx
bash "$project/tests/builds/build_consumer.sh" install "$PWD/jtx" >/dev/null
ls "jtx/tests/builds/install/moved prefix"/lib/lib{SQLiteCpp,sqlite3,hiredis}.a
