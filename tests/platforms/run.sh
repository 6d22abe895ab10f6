#!/usr/bin/env bash
# Checks jtx for other platforms, on a Debian 12 machine with an x86-64 processor. It installs what
# is missing. docs/platforms.md says what each step shows.
# Usage: tests/platforms/run.sh [all|STEP...]
set -euo pipefail
cd "$(dirname "$0")/../.."
source cmake/setup.sh
source tests/platforms/tools.sh
source tests/platforms/servers.sh

usual_steps=(windows macos plain moved ntfs workflow lint)
longer_steps=(windows_sqlite windows_dlls x86 musl)
cross_packages=("${quickstart_packages[@]}" make bzip2 xz-utils googletest libcli11-dev libpq-dev
                debian-archive-keyring)

scratch=$(mktemp -d)
clean_up() {
    stop_servers
    if mountpoint -q "$scratch/ntfs"; then
        umount "$scratch/ntfs"
    fi
    rm -rf "$scratch"
}
trap clean_up EXIT

# configure NAME [OPTION...] sets $out to the folder of that build.
configure() {
    out=$JTX_TOOLS/builds/$1
    cmake -S . -B "$out" -G Ninja --no-warn-unused-cli -DCMAKE_BUILD_TYPE=None \
          -DJTX_WARNINGS_AS_ERRORS=ON -DJTX_TEST_BUILDS=OFF "${@:2}" >/dev/null
}

cross_configure() { configure "$1" --toolchain "$toolchains/$1.cmake" "${@:2}"; }
compile() { cmake --build "$out" --parallel "$(nproc)" --target "$@" | grep -v '^\[' || ((PIPESTATUS[0] == 0)); }

# Runs a test program. If it fails or hangs, the output names the test.
check() {
    if ! timeout $((400 + 3 * ${JTX_KILLS:-0})) "$@" >"$scratch/tests.log" 2>&1; then
        grep -v -F '[       OK ]' "$scratch/tests.log" | tail -n 100
        echo "Failed or timed out: $*" >&2
        exit 1
    fi
    grep -E '^\[  (PASSED|SKIPPED) +\]' "$scratch/tests.log" | grep -v ' ms)'
}

prepare_windows() {
    install_packages "${cross_packages[@]}" g++-mingw-w64-x86-64-posix wine wine64 lld llvm
    once sources fetch_sources
    dependencies windows libpq &
    local libpq=$!
    dependencies windows headers sqlite hiredis googletest
    use_wine
    wait $libpq
    use_llvm_binutils
    cross_configure windows "${llvm_binutils[@]}" -DJTX_WITH_{SQLITE,REDIS,FILES,POSTGRES}=ON
}

step_windows() {
    prepare_windows
    install_packages redis-server postgresql
    compile core_test platforms_test servers_test quickstart
    check wine "$out/bin/core_test.exe"
    JTX_IGNORES_CASE=1 check wine "$out/bin/platforms_test.exe"
    start_servers "$scratch"
    check wine "$out/bin/servers_test.exe"
    wine "$out/bin/quickstart.exe" | grep 'jobs: *1 2'
    stop_servers
}

step_windows_sqlite() {
    prepare_windows
    compile sqlite_test
    # The tests left out need the sqlite3 shell, symbolic links, or POSIX's names and errors. The last
    # three need a newer SQLite than the one in SQLiteCpp's sources, with full-text search.
    local filter='-Scripts.GeneratedOnes*:Scripts.ADump*:*HoweverItIsSpelled:*.ARelativePathIsFixed*'
    filter+=':*.AFileThatCannotBeOpened*:*.VirtualTablesCanBeRead*:*.MaintenanceOfVirtualTables*'
    filter+=':*.AWriterInsideAReader*/memory'
    check wine "$out/bin/sqlite_test.exe" --gtest_filter="$filter"
}

# Another project takes jtx in with add_subdirectory, and links it as DLLs.
step_windows_dlls() {
    prepare_windows
    out=$JTX_TOOLS/builds/windows-dlls
    cmake -S tests/builds/consumer -B "$out" -G Ninja --toolchain "$toolchains/windows.cmake" \
          -DJTX_FOLDER="$PWD" -DBUILD_SHARED_LIBS=ON -DCMAKE_RUNTIME_OUTPUT_DIRECTORY="$out" >/dev/null
    compile all
    (cd "$scratch" && wine "$out/consumer.exe")
}

# The flag has the library's headers refuse what that version of macOS lacks.
step_macos() {
    install_packages "${cross_packages[@]}"
    use_zig macos aarch64-macos.13.3 -Wno-macro-redefined -D_LIBCPP_HAS_VENDOR_AVAILABILITY_ANNOTATIONS=1
    dependencies macos headers sqlite hiredis libpq_headers
    cross_configure macos -DJTX_WITH_{SQLITE,REDIS,FILES,POSTGRES,CONFIG}=ON
    compile quickstart jtx_postgres jtx_config
}

prepare_plain() {
    install_packages "${quickstart_packages[@]}" libgtest-dev libgmock-dev
    configure plain -DJTX_PLAIN_POSIX=ON -DJTX_BUILD_EXAMPLES=OFF -DJTX_WITH_{REDIS,POSTGRES}=OFF
    compile platforms_test
    plain_test=$out/tests/platforms/platforms_test
}

# The tests left out are on a simulated disk, or need Linux's access lists, extended attributes or
# times of birth.
left_out='Simulated.*:Disk/*:Paths.OwnersGroupsAndExtended*:Paths.NewFilesAndFoldersGet*'
left_out+=':Paths.TheStateFollows*:Version1.ACopyIsKnown*'

step_plain() {
    prepare_plain
    compile files_test
    check "$plain_test"
    check "$out/tests/files/files_test" --gtest_filter="-$left_out"
}

# A folder in which a crash has left half a commit is copied to the other system, and recovered.
step_moved() {
    prepare_plain
    prepare_windows
    compile platforms_test
    on_linux() { JTX_FOLDER=$scratch/$1 "$plain_test" --role "$2"; }
    on_windows() { JTX_FOLDER=Z:$scratch/$1 wine "$out/bin/platforms_test.exe" --role "$2"; }
    local way
    for way in linux:windows windows:linux; do
        "on_${way%:*}" "from-${way%:*}" crash 2>/dev/null || (($? == 137))
        cp -r "$scratch/from-${way%:*}" "$scratch/to-${way#*:}"
        "on_${way#*:}" "to-${way#*:}" recover
        echo "from ${way/:/ to }: recovered"
    done
}

step_ntfs() {
    if ((EUID != 0)) || [[ ! -c /dev/fuse ]]; then
        echo "NOT RUN: mounting NTFS takes root and /dev/fuse." >&2
        return
    fi
    install_packages ntfs-3g
    prepare_plain
    mkdir "$scratch/ntfs"
    truncate -s 256M "$scratch/ntfs.img"
    mkntfs --quick --force --quiet "$scratch/ntfs.img" 2>/dev/null
    lowntfs-3g -o ignore_case "$scratch/ntfs.img" "$scratch/ntfs"
    TMPDIR=$scratch/ntfs JTX_IGNORES_CASE=1 check "$plain_test" --gtest_filter='RealNames.*'
    umount "$scratch/ntfs"
}

step_workflow() {
    from_conda_forge actionlint
    actionlint .github/workflows/*.yml
}

# tidy PATTERN [FLAG...] runs clang-tidy on those sources of $out whose paths match.
tidy() {
    local flags=("${@:2}")
    if ! run-clang-tidy-19 -p "$out" -quiet "${flags[@]/#/-extra-arg=}" "$1" >"$scratch/lint.log" 2>&1; then
        sed '/warnings\? generated\.$/d' "$scratch/lint.log"
        exit 1
    fi
}

# The sources that a build for Linux leaves out.
step_lint() {
    install_packages clang-tidy-19 libgtest-dev libgmock-dev
    local file_by_file=(-DCMAKE_UNITY_BUILD=OFF -DCMAKE_EXPORT_COMPILE_COMMANDS=ON)
    configure plain-lint "${file_by_file[@]}" -DJTX_PLAIN_POSIX=ON
    tidy 'platform/plain_'

    prepare_windows
    configure windows-lint "${file_by_file[@]}" --toolchain "$toolchains/windows.cmake"
    local headers
    headers=$(dirname "$($mingw-g++-posix -print-libgcc-file-name)")/include/c++
    tidy 'platform/windows_|no_tls|servers_test' "-isystem$headers" "-isystem$headers/$mingw"
}

# cross_test PLATFORM [OPTION...] builds the tests that run everywhere.
cross_test() {
    dependencies "$1" headers sqlite googletest
    cross_configure "$1" -DJTX_BUILD_EXAMPLES=OFF "${@:2}"
    compile platforms_test
}

step_x86() {
    install_packages "${cross_packages[@]}" g++-multilib
    # It warns wherever an offset in a file becomes a size in memory.
    cross_test x86 -DCMAKE_CXX_FLAGS=-w
    check "$out/tests/platforms/platforms_test"
}

step_musl() {
    install_packages "${cross_packages[@]}"
    use_zig musl x86_64-linux-musl
    cross_test musl
    check "$out/tests/platforms/platforms_test"
}

steps=("$@")
if (($# == 0)); then
    steps=("${usual_steps[@]}")
elif [[ $* == all ]]; then
    steps=("${usual_steps[@]}" "${longer_steps[@]}")
fi
for step in "${steps[@]}"; do
    if ! declare -F "step_$step" >/dev/null; then
        echo "There is no step $step. The steps: ${usual_steps[*]} ${longer_steps[*]}" >&2
        exit 2
    fi
done
for step in "${steps[@]}"; do
    echo "== $step (at $SECONDS s)"
    "step_$step"
done
echo "== done (at $SECONDS s)"
