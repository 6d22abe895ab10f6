# Fetches and builds what run.sh needs for each platform. Source it from the project's root, after
# cmake/setup.sh. Everything goes into $JTX_TOOLS, and what is there already is kept.

export JTX_TOOLS=${JTX_TOOLS:-$PWD/build/platforms}
toolchains=$PWD/tests/platforms/toolchains
sources=$JTX_TOOLS/sources
mingw=x86_64-w64-mingw32

# once FOLDER COMMAND... runs the command in that new folder of $JTX_TOOLS, unless it has succeeded
# there before.
once() {
    local folder=$JTX_TOOLS/$1
    if [[ ! -e $folder.done ]]; then
        rm -rf "$folder"
        mkdir -p "$folder"
        # As a job, it stops at its first failure even though its result is tested.
        (cd "$folder"; "${@:2}") >"$folder.log" 2>&1 &
        wait $! || { tail -n 30 "$folder.log" >&2; exit 1; }
        touch "$folder.done"
    fi
}

# The hiredis of Debian 12 is older than its support for Windows.
fetch_sources() {
    debian_sources hiredis/trixie sqlitecpp/bookworm postgresql-15/bookworm cpp-httplib/bookworm
}

# The functions named build_* install one dependency of $platform into $prefix, unoptimised.

build_with_cmake() {
    cmake -S "$1" -B . -G Ninja --toolchain "$toolchains/$platform.cmake" -DCMAKE_BUILD_TYPE=None \
          -DCMAKE_INSTALL_PREFIX="$prefix" -DCMAKE_INSTALL_LIBDIR=lib -DBUILD_SHARED_LIBS=OFF \
          -DCMAKE_CXX_STANDARD=20 "${@:2}"
    cmake --build . --target install
}

# SQLiteCpp's sources include SQLite's.
build_sqlite() {
    build_with_cmake "$sources/sqlitecpp" -DCMAKE_UNITY_BUILD=ON -DCMAKE_UNITY_BUILD_BATCH_SIZE=0 \
        -DSQLITECPP_{USE_STACK_PROTECTION,RUN_CPPLINT,RUN_CPPCHECK}=OFF \
        -DCMAKE_C_FLAGS=-DSQLITE_ENABLE_LOCKING_STYLE=0
}

build_hiredis() { build_with_cmake "$sources/hiredis" -DDISABLE_TESTS=ON; }
build_googletest() { build_with_cmake /usr/src/googletest; }

# A cross compiler cannot be pointed at /usr/include, which has this system's headers too.
build_headers() {
    mkdir -p "$prefix"/{include,share/cmake}
    cp -r /usr/include/{nlohmann,CLI} "$sources/cpp-httplib/httplib.h" "$prefix/include"
    cp -r /usr/share/cmake/{nlohmann_json,CLI11} "$prefix/share/cmake"
}

# For Windows only. It builds libpq.dll and nothing else of PostgreSQL.
build_libpq() {
    "$sources/postgresql-15/configure" --host=$mingw CC=$mingw-gcc-posix CFLAGS=-O0 \
        --prefix="$prefix" --without-readline --without-zlib
    make -C src/backend generated-headers
    make -j2 -C src/port pg_config_paths.h libpgport_shlib.a
    make -j2 -C src/common libpgcommon_shlib.a
    make -j2 -C src/interfaces/libpq SHLIB_PREREQS= LIBS=-lws2_32 install
    cp "$sources/postgresql-15/src/include/postgres_ext.h" src/include/pg_config_ext.h "$prefix/include"
}

# Enough to compile jtx::postgres, but not to link a program with it.
build_libpq_headers() {
    cp /usr/include/postgresql/{libpq-fe,postgres_ext,pg_config_ext}.h "$prefix/include"
    touch "$prefix/lib/libpq.a"
}

# dependencies PLATFORM NAME... runs build_NAME for each.
dependencies() {
    local platform=$1 prefix=$JTX_TOOLS/$1/prefix name
    once sources fetch_sources
    for name in "${@:2}"; do
        once "$platform/$name" "build_$name"
    done
}

# Puts a program from conda-forge on PATH, unless it is there.
from_conda_forge() {
    if ! command -v "$1" >/dev/null; then
        if ! command -v micromamba >/dev/null; then
            echo "This needs $1 on PATH, or micromamba to install it from conda-forge." >&2
            exit 1
        fi
        once "$1" micromamba create -q -y -p "$JTX_TOOLS/$1/env" -c conda-forge "${2:-$1}"
        PATH=$PATH:$JTX_TOOLS/$1/env/bin
    fi
}

# use_zig PLATFORM TARGET [FLAG...] writes the compilers that toolchains/zig.cmake names.
use_zig() {
    from_conda_forge zig zig=0.15
    export ZIG_GLOBAL_CACHE_DIR=$JTX_TOOLS/zig-cache ZIG_LOCAL_CACHE_DIR=$JTX_TOOLS/zig-cache
    local bin=$JTX_TOOLS/$1/bin tool flags
    mkdir -p "$bin"
    for tool in cc c++ ar ranlib; do
        flags=
        [[ $tool != c* ]] || flags="-target ${*:2} -g0 -fno-sanitize=undefined"
        printf '#!/bin/sh\nexec "%s" %s %s "$@"\n' "$(command -v zig)" "$tool" "$flags" >"$bin/$tool"
        chmod +x "$bin/$tool"
    done
}

# With unoptimised code for Windows, GNU's linker and archiver take longer than the compiler.
use_llvm_binutils() {
    # Debian's cross compiler has its linker built in, and ignores -fuse-ld.
    local specs=$JTX_TOOLS/windows/lld.specs
    printf '*linker:\nld.lld\n' >"$specs"
    llvm_binutils=("-DCMAKE_EXE_LINKER_FLAGS=-s -specs=$specs -fno-use-linker-plugin"
                   "-DCMAKE_AR=$(command -v llvm-ar)" "-DCMAKE_RANLIB=$(command -v llvm-ranlib)")
}

make_wine_prefix() {
    wine winecfg -v win10
    # Without a debugger, a program that crashes ends at once.
    wine reg add 'HKLM\Software\Microsoft\Windows NT\CurrentVersion\AeDebug' /f /v Debugger /d ''
    wineserver --wait
}

use_wine() {
    local runtime
    runtime=$(dirname "$($mingw-g++-posix -print-libgcc-file-name)")
    export WINEPREFIX=$JTX_TOOLS/wine WINEDEBUG=-all
    export WINEPATH="$JTX_TOOLS/windows/prefix/bin;$runtime;/usr/$mingw/lib"
    # Wine is to fetch no add-ons and to make no menu entries.
    export WINEDLLOVERRIDES='mscoree=;mshtml=;winemenubuilder.exe='
    # It stores file names in the locale's encoding.
    export LC_ALL=C.UTF-8
    # Linux may put the heap of Debian's wine on an address that Windows programs need, and then the
    # program does not start. Without random addresses that cannot happen. Containers may forbid it.
    if setarch -R true; then
        mkdir -p "$JTX_TOOLS/bin"
        printf '#!/bin/sh\nexec setarch -R /usr/bin/wine "$@"\n' >"$JTX_TOOLS/bin/wine"
        chmod +x "$JTX_TOOLS/bin/wine"
        PATH=$JTX_TOOLS/bin:$PATH
    fi
    once wine make_wine_prefix
}
