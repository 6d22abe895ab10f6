name: Platforms

on: [push, pull_request]

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: examples/run.sh
      - run: tests/run.sh

  macos:
    runs-on: macos-15
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: brew install ninja sqlitecpp hiredis nlohmann-json libpq cli11 googletest
      - run: echo "CMAKE_PREFIX_PATH=$(brew --prefix libpq):$(brew --prefix sqlite)" >>"$GITHUB_ENV"
      - run: examples/run.sh
      - run: >
          cmake -S . -B build/native -G Ninja -DCMAKE_BUILD_TYPE=Release -DJTX_WITH_SQLITE=ON
          -DJTX_WITH_FILES=ON -DJTX_WITH_REDIS=ON -DJTX_WITH_POSTGRES=ON
      - run: cmake --build build/native
      - run: ctest --test-dir build/native --output-on-failure --no-tests=error
        env:
          JTX_IGNORES_CASE: 1
          JTX_KILLS: 200

  windows:
    runs-on: windows-2022
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        dlls: ["OFF", "ON"]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - run: vcpkg install --triplet x64-windows sqlitecpp hiredis nlohmann-json libpq cli11 gtest
      - run: >
          cmake -S . -B build/native -DBUILD_SHARED_LIBS=${{ matrix.dlls }}
          --toolchain "$VCPKG_INSTALLATION_ROOT/scripts/buildsystems/vcpkg.cmake"
          -DJTX_WITH_SQLITE=ON -DJTX_WITH_FILES=ON -DJTX_WITH_REDIS=ON -DJTX_WITH_POSTGRES=ON
      - run: cmake --build build/native --config Release --parallel
      - run: build/native/bin/Release/quickstart.exe
      # The tests left out need the sqlite3 shell, full-text search, or POSIX's links, names and errors.
      - run: >
          ctest --test-dir build/native -C Release --output-on-failure --no-tests=error
          -E 'GeneratedOnes|ADump|VirtualTables|HoweverItIsSpelled|ARelativePathIsFixed|CannotBeOpened'
        env:
          JTX_IGNORES_CASE: 1
          JTX_KILLS: 200
