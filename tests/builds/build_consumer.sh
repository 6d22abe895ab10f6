#!/usr/bin/env bash
# Builds and runs a program outside the project, which gets jtx in one of three ways.
# Usage: build_consumer.sh install|subdirectory|fetch JTX_BUILD_FOLDER
set -euo pipefail
way=$1
jtx_build=$2
source=$(cd "$(dirname "$0")/../.." && pwd)
# Kept between runs, so that a second run only rebuilds what has changed.
work="$jtx_build/tests/builds/$way"
mkdir -p "$work"
cd "$work"

consume() {
    local folder=$1
    shift
    cmake -S "$source/tests/builds/consumer" -B "$folder" "$@"
    cmake --build "$folder"
    rm -rf data && mkdir data && (cd data && "../$folder/consumer")
}

consume_installed() {
    rm -rf staged "moved prefix"
    cmake --install "$1" --prefix "$work/staged"
    mv staged "moved prefix"
    consume installed -DCMAKE_PREFIX_PATH="$work/moved prefix"

    local files flags
    files=$(find "$work/moved prefix" -name jtx-core.pc -printf %h)
    # pkg-config quotes its output for a shell.
    eval "flags=($(PKG_CONFIG_PATH=$files pkg-config --cflags --libs jtx-sqlite jtx-files jtx-redis))"
    "${CXX:-c++}" -std=c++20 "$source/tests/builds/consumer/main.cpp" "${flags[@]}" -o by_hand
    rm -rf data && mkdir data && (cd data && LD_LIBRARY_PATH=$files/.. ../by_hand)
}

case $way in
install)
    consume_installed "$jtx_build"
    ;;
subdirectory)
    consume embedded -DJTX_FOLDER="$source" -DBUILD_SHARED_LIBS=ON -DJTX_INSTALL=ON
    consume_installed embedded
    ls "moved prefix"/lib*/libjtx_core.so
    ;;
fetch)
    git init -q repository
    rm -rf repository/{CMakeLists.txt,cmake,jtx,resources}
    cp -R "$source"/{CMakeLists.txt,cmake,jtx,resources} repository
    git -C repository add -A
    git -C repository -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false \
        commit -q --allow-empty -m "The sources"
    consume fetched -DJTX_URL="file://$work/repository" \
        -DJTX_TAG="$(git -C repository rev-parse HEAD)" -DJTX_WITH_POSTGRES=OFF -DJTX_WITH_CONFIG=OFF
    ;;
esac
