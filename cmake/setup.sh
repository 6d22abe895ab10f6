# Shared by the run.sh scripts and .ci/run. Source it from the project's root.

# As Debian and Ubuntu name them.
quickstart_packages=(g++ cmake ninja-build libsqlitecpp-dev libsqlite3-dev libhiredis-dev
                     nlohmann-json3-dev)
test_packages=("${quickstart_packages[@]}" libpq-dev git libgtest-dev libgmock-dev libbenchmark-dev
               libcli11-dev libcpp-httplib-dev pkg-config redis-server postgresql)

# Installs those of the named packages that are missing.
install_packages() {
    if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu. If the build fails, install your system's" \
             "counterparts of: $*" >&2
        return
    fi
    local package missing=() as_root=()
    for package in "$@"; do
        if [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    if ((${#missing[@]} == 0)); then
        return
    fi
    echo "Installing the missing packages: ${missing[*]}" >&2
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            echo "That takes root, and there is no sudo. As root, run:" \
                 "apt-get install ${missing[*]}" >&2
            exit 1
        fi
        as_root=(sudo)
    fi
    # One source that is out of reach must not stop the others.
    "${as_root[@]}" apt-get update -qq >&2 || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# build PRESET [TARGET...] builds in build/PRESET. It configures again on each run, so that a
# package installed meanwhile is found.
build() {
    local preset=$1
    shift
    cmake --preset "$preset" -Wno-dev | grep -e '^-- jtx' >&2
    cmake --build "build/$preset" --target "${@:-all}" >&2
}
